"""`make bench`: kernels, whole runs and whole processes, beside their peers and their targets."""

from experiments import bench_kernels, bench_runs
from experiments.common import launch, table


def main(
    parts: tuple = ("kernels", "runs", "processes"),
    sizes: tuple = (8, 20, 80),
    batches: tuple = (1, 32, 4096),
    rounds: int = 15,
    process_rounds: int = 3,
    budget: float = 4.0,
) -> None:
    """`budget` is the most seconds spent on repeating any one kernel measurement."""
    rows = []

    def target(name: str, must: str, goal: str, measured: float) -> None:
        rows.append(
            {"on the paper's plant": name, "must": must, "goal": goal, "measured": measured}
        )

    if "kernels" in parts:
        found = {
            (r["n"], r["kernel"], r["batch"]): r
            for r in bench_kernels.measure(sizes, batches, rounds, budget)
        }
        bench_kernels.share_of_dgemm(sizes, rounds)
        time = {key[1:]: row["µs/estimate"] for key, row in found.items() if key[0] == 8}
        if ("exact kernel", 32) in time:
            speedup = time["plain diffrax", 32] / time["diffrax kernel", 32]
            target("diffrax kernel against plain diffrax", "2.5", "10", speedup)
            speedup = time["python-control", "any"] / time["exact kernel", 32]
            target("exact kernel against the paper's stack", "500", "2,000", speedup)
        for kernel in ("diffrax kernel", "exact kernel"):
            if (kernel, 4096) in time:
                ratio = time[kernel, 4096] / min(time[kernel, size] for size in batches)
                target(f"{kernel}: batch 4,096 against the best", "≤ 1.3", "1", ratio)
            if (80, kernel, 4096) in found:
                target(
                    f"{kernel}: peak MB at n = 80, batch 4,096",
                    "≤ 2,000",
                    "",
                    found[80, kernel, 4096]["peak MB"],
                )
    if "runs" in parts:
        for name, ratio in bench_runs.in_process(rounds).items():
            if name == bench_runs.CEILING:
                target(name, "", "", ratio)
                continue
            target(name, *(("1.6", "1.95") if "thread" in name else ("0.8", "0.95")), ratio)
    if "processes" in parts:
        runs = {(r["program"], r["run"]): r for r in bench_runs.whole_processes(process_rounds)}
        for case in ("first", "second"):
            speedup = runs["evosax", case]["whole (s)"] / runs["azopg", case]["whole (s)"]
            target(f"whole process against evosax, {case} run", "2", "10", speedup)
        target("peak MB of the default run", "≤ 1,000", "", runs["azopg", "first"]["peak MB"])
    table("targets", rows)


if __name__ == "__main__":
    launch(main)
