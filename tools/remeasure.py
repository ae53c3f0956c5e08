"""Redo all tables and figures of the manual. It takes several hours; run it again to resume.

Each command's tables go to a Markdown file in the work folder, and its figures to docs/figures.
"""

import argparse
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from torchbms.experiments.identity import identity

ROOT = Path(__file__).resolve().parent.parent


def each(script: str, parts: str, flags: str = "") -> list[str]:
    """One command per part, so that less is lost when a run is stopped."""
    return [f"{script} {part} {flags}".strip() for part in parts.split()]


#: A script of `benchmarks`, or `torchbms`. Those that measure time run alone.
TIMED = [
    "speed.py",
    "scale.py",
    "drift.py --frames 8",
    "neural.py speed",
    "trust.py cost",
    "faults.py cost",
    *each("receiver.py", "speed bandwidth"),
    "scheduled.py size",
    "against.py f3f798e --slots light loaded",
    "torchbms sweep --preset paper --out runs/paper",
    "torchbms train receiver",
]
OTHERS = [
    "neural.py others standard spatial users scale --data {data} --cache runs/rivals",
    "releases.py ae19e5f f3f798e --data {data}",
    *each("neural.py", "learning gradients"),
    *each("trust.py", "faults clean", "--seed 73000"),
    "trust.py grid --seed 79000",
    "trust.py interval --data {data}",
    *each("accuracy.py", "unrolled gridless intervals systems"),
    *each("arrays.py", "calibration captures interference offsets polarizations clean"),
    "arrays.py measured --data {data}",
    *each("wideband.py", "bound clustered"),
    "wideband.py traced --nist {data}/nist_wideband.npz",
    "sites.py {data}/cdl_16x64.npz a b c d e {data}/scm.npz mimo",
    *each("other_front_ends.py", "transposed bound learned ring near mixed oversampling"),
    "other_front_ends.py panels --shared {shared}",
    *each("front_end.py", "thresholds pilots sector"),
    *each("recovery.py", "bad paper"),
    "faults.py recovery",
    "own_prior.py",
    "smoothing.py",
    "link.py",
    "link.py --streams 2 --snr-db 20 22 24 26 --out runs/two-streams",
    "../examples/own_estimator.py",
    "../examples/own_prior.py",
    "resolution.py --channels 100",
    *each("uplink.py", "scenarios bits interference"),
    *each("scheduled.py", "bler neighbour waveforms ptrs"),
    *each("receiver.py", "published honesty prior"),
    *each("real_air.py", "grid misframed recordings", "--shared {shared} --workers 1"),
    "torchbms sweep --axis grid --values 64 128 256 512 --methods bmsgrasp bmsgrahtp grasp grahtp "
    "--num-channels 100 --out runs/grid",
    "torchbms sweep --channels {data}/nist_paths.npz --values 0 10 20 30 --num-paths 8 "
    "--num-channels 100 --methods neural gridless bmsgrasp em-bggamp@128 lmmse --out runs/nist",
]
#: What they write under `runs` beside the tables in `results`, and its name in the manual.
PICTURES = {
    **{f"paper/{name}.png": f"{name}.png" for name in ("nmse", "nmse_2", "rate", "time")},
    **{f"{name}/{name}.png": f"{name}.png" for name in ("resolution", "wideband", "scheduled")},
    **{f"uplink/{name}": name for name in ("bler.png", "bler.csv")},
    "scheduled/scheduled.csv": "scheduled.csv",
    "ber.png": "ber.png",
    "paper/scores.csv": "paper-scores.csv",
    "grid/nmse.png": "grid.png",
    "nist/nmse.png": "nist.png",
}


def measured(command: str, work: Path, shared: Path) -> bool:
    """Whether it has run to its end, now or before."""
    table = work / (re.sub(r"\W+", "-", command)[:80] + ".md")
    if table.exists():
        return True
    first, *rest = (x.format(shared=shared, data=shared / "data") for x in shlex.split(command))
    program = ["-m", first] if first == "torchbms" else [str(ROOT / "benchmarks" / first)]
    environment = os.environ | ({} if command in TIMED else {"OMP_NUM_THREADS": "1"})
    start = time.monotonic()
    done = subprocess.run(
        [sys.executable, *program, *rest], cwd=work, env=environment, capture_output=True
    )
    if done.returncode:
        print(f"failed: {command}\n{done.stderr.decode(errors='replace')[-2000:]}", flush=True)
        return False
    table.write_bytes(f"`{command}`\n".encode() + done.stdout)
    print(f"done: {command} ({(time.monotonic() - start) / 60:.0f} min)", flush=True)
    return True


def remeasure(work: Path, shared: Path, figures: Path, pattern: str) -> bool:
    """Run the commands that match, and renew the figures that they give."""
    work.mkdir(parents=True, exist_ok=True)
    timed, others = ([x for x in group if re.search(pattern, x)] for group in (TIMED, OTHERS))
    if not timed + others:
        raise SystemExit(f"no command matches '{pattern}'")
    passed = [measured(command, work, shared) for command in timed]
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        passed += pool.map(lambda command: measured(command, work, shared), others)
    if not all(passed):
        return False
    tables = {f"results/{path.name}": path.name for path in figures.glob("*.csv")}
    for source, name in (tables | PICTURES).items():
        if (work / "runs" / source).exists():
            shutil.copy(work / "runs" / source, figures / name)
    subprocess.run([sys.executable, ROOT / "benchmarks/figures.py", figures], check=True)
    print(f"The tables are in {work}, and the figures in {figures}")
    return True


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="PATTERN", help="commands that match")
    parser.add_argument("--shared", type=Path, default=Path("../shared"), help="third-party data")
    parser.add_argument("--work", type=Path, help="by default one in runs/manual per source")
    options = parser.parse_args()
    folder = options.work or Path("runs/manual") / identity()[:12]
    arguments = folder.resolve(), options.shared.resolve(), ROOT / "docs/figures", options.only
    if not remeasure(*arguments):
        sys.exit(1)
    if not options.only:
        subprocess.run([sys.executable, ROOT / "tools/walkthrough_pictures.py"], check=True)
