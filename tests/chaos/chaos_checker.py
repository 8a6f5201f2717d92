"""Holds the tellers' histories against the lists that the database has in the end. It trusts no tid."""

from collections import Counter, defaultdict

from chaos_bank import ACCOUNTS, Sight, Transfer


def transfers(histories):
    return {event.name: event for history in histories for event in history.events if isinstance(event, Transfer)}


def outcomes(histories):
    return Counter(transfer.outcome for transfer in transfers(histories).values())


class Ledger:
    """What each prefix of each list implies."""

    def __init__(self, lists, tried):
        self.lists = lists
        self.places = defaultdict(list)  # of a transfer: each list that has it, and the length that it gave that list
        for account, entries in enumerate(lists):
            for length, name in enumerate(entries, 1):
                self.places[name].append((account, length))
        self.balances, self.needs = [], []
        for account, entries in enumerate(lists):
            balances, needs = [0], [[0] * ACCOUNTS]
            for name in entries:
                transfer = tried[name]
                balances.append(balances[-1] + (transfer.amount if transfer.target == account else -transfer.amount))
                needs.append(list(needs[-1]))
                for other, length in self.places[name]:
                    needs[-1][other] = max(needs[-1][other], length)
            self.balances.append(balances)
            self.needs.append(needs)

    def faults_of(self, sight):
        for account, length in enumerate(sight.lengths):
            entries = self.lists[account]
            if length > len(entries) or (entries[length - 1] if length else None) != sight.last_entries[account]:
                yield f"phantom read: {sight.last_entries[account]} is not entry {length} of list {account}"
                return
            if sight.balances[account] != self.balances[account][length]:
                yield f"torn read: account {account} disagrees with its list"
            if any(need > have for need, have in zip(self.needs[account][length], sight.lengths, strict=True)):
                yield f"torn read: a transfer is in list {account}, and not yet in its other list"
        if 2 * sight.counter != sum(sight.lengths):
            yield f"torn read: the counter is {sight.counter}, beside {sum(sight.lengths)} entries"


def saw_what_a_failover_took(sight, tried, ledger, failovers):
    """PostgreSQL shows a commit whose wait for the standby was cut short, and a failover may then lose it.

    Such a sight cannot be held against the final lists. It is excused only if the transfer was never
    acknowledged, was under way while the standby was away, and is not seen beside one from after the promotion.
    """
    seen = [tried[name] for name in sight.last_entries if name]
    gone = [transfer for transfer in seen if not ledger.places[transfer.name] and transfer.outcome != "acknowledged"]
    return any(
        transfer.ended > left and all(other.began < promoted for other in seen)
        for transfer in gone
        for left, promoted in failovers
    )


def stale_reads(histories, ledger):
    """A transaction must see every commit that was acknowledged, before it began, to any thread of its client."""
    timelines = defaultdict(list)
    for history in histories:
        for event in history.events:
            if isinstance(event, Sight):
                timelines[history.client].append((event.began, event))
            elif event.outcome == "acknowledged":
                timelines[history.client].append((event.ended, event))
    for timeline in timelines.values():
        promised = [0] * ACCOUNTS
        for _, event in sorted(timeline, key=lambda entry: entry[0]):
            if isinstance(event, Transfer):
                for account, length in ledger.places[event.name]:
                    promised[account] = max(promised[account], length)
            elif any(due > seen for due, seen in zip(promised, event.lengths, strict=True)):
                yield f"stale read: {event.lengths}, after its client had committed {promised}"


def violations(histories, lists, last_sight, failovers=()):
    """Each begins with its kind, and a colon. A failover is when the standby left, and when it was promoted."""
    tried = transfers(histories)
    ledger = Ledger(lists, tried)
    found = [error for history in histories for error in history.errors]
    for transfer in tried.values():
        accounts = sorted(account for account, _ in ledger.places[transfer.name])
        if not accounts and transfer.outcome == "acknowledged":
            found.append(f"lost: {transfer}")
        elif accounts and accounts != sorted([transfer.source, transfer.target]):
            found.append(f"half applied: {transfer} is in lists {accounts}")
        elif accounts and transfer.outcome == "refused":
            found.append(f"applied though refused: {transfer}")
    for history in histories:
        known = [0] * ACCOUNTS  # what this teller has seen or been promised
        for event in history.events:
            if isinstance(event, Sight):
                if saw_what_a_failover_took(event, tried, ledger, failovers):
                    continue
                found += ledger.faults_of(event)
                if any(had > has for had, has in zip(known, event.lengths, strict=True)):
                    found.append(f"back in time: {event.lengths} after {known}")
                known = list(event.lengths)
            elif event.outcome == "acknowledged":
                for account, length in ledger.places[event.name]:
                    known[account] = length
    return [*found, *stale_reads(histories, ledger), *ledger.faults_of(last_sight)]


def blob_violations(clerk, filed):
    """Holds a clerk's history against the names that its folder lists in the end."""
    found = list(clerk.history.errors)
    filed = set(filed)
    for filing in clerk.history.events:
        if filing.name not in filed:
            if filing.outcome == "acknowledged":
                found.append(f"lost: {filing}")
        elif filing.outcome == "refused":
            found.append(f"applied though refused: {filing}")
        elif filing.damage:
            found.append(f"damaged blob: {filing}")
        elif not filing.read_back:
            found.append(f"never read back: {filing}")
    return found
