"""`make bench`: kernels, whole runs and whole processes, beside their peers and their targets."""

from experiments import bench_kernels, bench_runs
from experiments.common import launch, table


def main(
    parts: tuple = ("kernels", "nonlinear", "runs", "start_up", "reading", "processes"),
    sizes: tuple = (8, 20, 80),
    batches: tuple = (1, 32, 4096),
    rounds: int = 15,
    process_rounds: int = 3,
    budget: float = 4.0,
) -> None:
    """`budget` is the most seconds spent on repeating any one kernel measurement."""
    rows = []

    def target(name: str, must: str, goal: str, measured: float) -> None:
        rows.append({"benchmark": name, "must": must, "goal": goal, "measured": measured})

    if "kernels" in parts:
        found = {
            (r["n"], r["kernel"], r["batch"]): r
            for r in bench_kernels.measure(sizes, batches, rounds, budget)
        }
        bench_kernels.share_of_dgemm(sizes, rounds)
        time = {key[1:]: row["µs/estimate"] for key, row in found.items() if key[0] == 8}
        if ("exact kernel", 32) in time:
            speedup = time["plain diffrax", 32] / time["diffrax kernel", 32]
            target("diffrax kernel against plain diffrax", "", "", speedup)
            speedup = time["tuned diffrax", 32] / time["diffrax kernel", 32]
            target("diffrax kernel against tuned diffrax", "", "", speedup)
            speedup = time["tuned diffrax, Tsit5", 32] / time["diffrax kernel, Tsit5", 32]
            target("the same, both with Tsit5", "1", "3", speedup)
            speedup = time["python-control", "any"] / time["exact kernel", 32]
            target("exact kernel against the paper's stack", "600", "2,000", speedup)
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
    if "nonlinear" in parts:
        for row in bench_kernels.nonlinear((128, 1024), rounds, budget):
            name = f"{row['plant']} against the quickest diffrax, batch {row['batch']}"
            target(name, "", "", row["speedup"])
    if "start_up" in parts:
        limits = ("≤ 3", "2"), ("≤ 4", "2.5"), ("≤ 0.6", "0.3"), ("≤ 0.6", "0.3")
        for (name, ratio), limit in zip(
            bench_runs.start_up(process_rounds).items(), limits, strict=True
        ):
            target(f"{name} ÷ importing JAX", *limit, ratio)
    if "reading" in parts:
        target("reading a CSV ÷ np.loadtxt", "≤ 3", "1.2", bench_runs.reading(process_rounds))
    if "runs" in parts:
        for name, ratio in bench_runs.in_process(rounds).items():
            if name == bench_runs.CEILING:
                target(name, "", "", ratio)
                continue
            target(name, *(("1.6", "1.95") if "thread" in name else ("0.85", "0.95")), ratio)
    if "processes" in parts:
        runs = {(r["program"], r["run"]): r for r in bench_runs.whole_processes(process_rounds)}
        for case in ("first", "second"):
            speedup = runs["evosax", case]["whole (s)"] / runs["azopg", case]["whole (s)"]
            target(f"whole process against evosax, {case} run", "2", "10", speedup)
        target("peak MB of the default run", "≤ 1,000", "", runs["azopg", "first"]["peak MB"])
    if rows:  # The kernels have targets only at some sizes.
        table("targets", rows)


if __name__ == "__main__":
    launch(main)
