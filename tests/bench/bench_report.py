"""A benchmark's rows as a table and as a chart. A row is a name and each storage's times."""

from statistics import median

from bench_storages import PEERS


def duration(seconds):
    return f"{seconds * 1e6:.3g} µs" if seconds < 0.9995e-3 else f"{seconds * 1e3:.3g} ms"


def cell(times):
    return f"{duration(median(times))} ±{50 * (max(times) - min(times)) / median(times):.0f}%"


def lead(times, name, peers=PEERS):
    """How many times as fast as the fastest of the peers."""
    return min((median(times[peer]) for peer in peers if peer in times), default=float("nan")) / median(times[name])


def markdown(lines):
    header, *rest = lines
    return "\n".join(f"| {' | '.join(line)} |" for line in [header, ["---"] * len(header), *rest])


def table(rows, storages):
    lines = [["Work", *storages, "Stock to ZEO", "Shim to the fastest"]]
    for name, times in rows:
        stock = f"{lead(times, 'stock', ['ZEO']):.2f}×" if "stock" in times else ""
        shim = f"**{lead(times, 'shim'):.2f}×**" if "shim" in times else ""
        lines.append([name, *(cell(times[storage]) for storage in storages), stock, shim])
    return markdown(lines)


def chart(rows, path):
    import matplotlib.pyplot as plt  # slow, and every measuring process is a fork of this one

    plt.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "", "font.size": 9})
    figure, axes = plt.subplots(figsize=(8, 0.36 * len(rows) + 1), layout="constrained")
    for storage, marker in zip(rows[0][1], "s^vxo", strict=False):
        leads = [lead(times, storage) for _, times in rows]
        axes.plot(leads, [name for name, _ in rows], marker, label=storage, markersize=8 if storage == "shim" else 5)
    axes.axvline(1, color="grey", linewidth=1)
    axes.set(xscale="log", xlabel="Speed, as a multiple of the fastest peer's")
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.invert_yaxis()
    axes.grid(axis="y", color="gainsboro")
    figure.legend(loc="outside upper center", ncols=5, frameon=False)
    figure.savefig(path, metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
