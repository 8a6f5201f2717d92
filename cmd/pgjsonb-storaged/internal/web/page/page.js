import { byId, bytes, element, fillTable, number, plot, time } from "./dom.js";

// The fragment holds where the reader is, so that Back and bookmarks work.
const place = () => Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
let storage, lastShown;

function link(text, to) {
  const made = element("a", text);
  made.href = `#${new URLSearchParams({ storage, ...to })}`;
  return made;
}

async function ask(route, query = {}) {
  const reply = await fetch(new URL(`api/${route}?${new URLSearchParams({ storage, ...query })}`, location.origin + location.pathname));
  if (!reply.ok) throw new Error(await reply.text());
  return reply.json();
}

async function showDaemon() {
  const daemon = await ask("daemon");
  const shown = daemon.Storages.find((each) => each.Name === place().storage) ?? daemon.Storages[0];
  storage = shown.Name;
  byId("about").textContent = `version ${daemon.Version}, up since ${time(daemon.Started)}`;
  byId("storages").replaceChildren(...daemon.Storages.map(({ Name }) => {
    const tab = link(`Storage ${Name}`, { storage: Name });
    if (Name === storage) tab.ariaCurrent = "page";
    return tab;
  }));
  byId("blocked").textContent = `Commits are waiting for ${shown.BlockedBy}`;
  byId("blocked").hidden = !shown.BlockedBy;
  const plots = { Loads: "Loads/s", LoadTime: "Load, ms", Commits: "Commits/s", CommitTime: "Commit, ms" };
  const samples = daemon.Recent?.[storage] ?? [];
  byId("plots").replaceChildren(...Object.entries(plots).map(([key, title]) => plot(title, samples.map((each) => each[key]))));
  const clients = (shown.Clients ?? []).toSorted((a, b) => b.HoldsLock - a.HoldsLock);
  fillTable("clients", ["Address", "Label", "Since", "Commits", ""], clients.slice(0, 50).map((c) =>
    [c.Address, c.Label, time(c.Since), number(c.Commits), c.HoldsLock ? "holds the lock" : c.ReadOnly ? "read-only" : ""]));
  fillTable("contended", ["Object", "Class", "Conflicts"], (shown.Contended ?? []).map((c) => {
    const object = `0x${BigInt(c.OID).toString(16).padStart(2, "0")}`;
    return [link(object, { object }), c.Class, number(c.Count)];
  }));
  lastShown = shown;
  return shown;
}

function lastBackup(backups) {
  if (!backups) return "unknown: no --backup-dir";
  const minutes = Math.max(0, Math.floor((Date.now() - Date.parse(backups.LastGood)) / 60000));
  const age = minutes < 120 ? `${minutes} min ago` : `${number(Math.floor(minutes / 60))} hours ago`;
  return (backups.LastGood ? age : "none yet") + (backups.Running ? "; one is running" : "") + (backups.Problem ? `; failing: ${backups.Problem}` : "");
}

async function showFacts(shown) {
  const db = await ask("database");
  const facts = {
    History: db.Mode + (db.Standby ? ", standby" : "") + (shown.ReadOnly ? ", read-only" : ""),
    Size: bytes(db.Bytes),
    Clients: number(shown.Clients?.length ?? 0),
    Commits: number(shown.Commits),
    "Conflicts, merged": `${number(shown.Conflicts)}, ${number(shown.ConflictsResolved)}`,
    "Last good backup": lastBackup(shown.Backups),
    "Can roll back to": db.EarliestTime ? time(db.EarliestTime) : "no commits yet",
    "Packed or created": shown.Packs.Running ? "packing now" : time(db.LastPack),
    "Commit lock": `${db.LockHolder || "free"}; ${db.LockWaiters + shown.Waiting} waiting`,
  };
  byId("facts").replaceChildren(...Object.entries(facts).map(([name, value]) => element("div", element("dt", name), element("dd", value))));
}

async function showClasses() {
  const classes = (await ask("classes")) ?? [];
  fillTable("classes", ["Class", "Objects", "Size"], classes.map((c) => [c.Name || "(opaque)", number(c.Objects), bytes(c.Bytes)]));
}

async function showObject() {
  const { object = "0", tid = "" } = place();
  const shown = await ask("object", { object, tid }).catch((error) => ({ Problem: error.message }));
  byId("object").textContent = shown.OID ? `${shown.OID} ${shown.Class}, at ${shown.TID}` : "";
  const parts = (shown.Problem || shown.State).split(/(?<=^ *"@ref": ")([0-9a-f]{16})(?=",?$)/m);
  byId("state").replaceChildren(...parts.map((part, i) => (i % 2 ? link(part, { object: `0x${part}` }) : part)));
  fillTable("revisions", ["Committed", "User", "Note", "Size"], (shown.Revisions ?? []).map((r) =>
    [link(time(r.Time), { object: shown.OID, tid: r.TID }), r.User, r.Description.slice(0, 200), r.Deleted ? "deleted" : bytes(r.Size)]));
  fillTable("referrers", ["Object", "Class"], (shown.Referrers ?? []).map((r) => [link(r.OID, { object: r.OID }), r.Class]));
}

async function reporting(work) {
  try {
    await work();
    byId("problem").hidden = true;
  } catch (error) {
    byId("problem").textContent = `The figures below are out of date: ${error.message}`;
    byId("problem").hidden = false;
  }
}

async function repeat(work, milliseconds) {
  if (!document.hidden) await reporting(work);
  setTimeout(repeat, milliseconds, work, milliseconds);
}

const showAll = () => reporting(async () => Promise.all([showFacts(await showDaemon()), showObject(), showClasses()]));

byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  location.hash = new URLSearchParams({ storage, object: event.target.object.value.trim() || "0" });
});
addEventListener("hashchange", showAll);
// Each part has a loop of its own: the daemon still answers while its database is locked.
await reporting(showDaemon);
repeat(showDaemon, 2000);
repeat(() => showFacts(lastShown), 2000);
repeat(showClasses, 60000);
await reporting(showObject);
