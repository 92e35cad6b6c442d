"""Install the last commit in each way that users do, and run the demo from each."""

import json
import re
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

ROOT = Path(__file__).resolve().parents[1]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    if done.returncode:
        sys.exit(f"{command} failed:\n{done.stdout}{done.stderr}")
    return done.stdout


def check_demo(programs, directory):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (directory / "datalogd.toml").write_text(f'web = "tcp:{port}:interface=127.0.0.1"')
    command = [programs / "twistd", "-n", "--pidfile=", "datalogd", "--demo"]
    log = directory / "log"
    with log.open("w") as output:
        daemon = subprocess.Popen(command, cwd=directory, stdout=output, stderr=output)
    try:
        deadline, protocols = time.monotonic() + 120, set()
        while len(protocols) < 4:
            if daemon.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"the demo gave only {protocols}:\n{log.read_text()}")
            time.sleep(0.5)
            if "storing records" in log.read_text():
                lines = run(programs / "datalogd", "export", cwd=directory).splitlines()
                protocols = {json.loads(line)["protocol"] for line in lines}
        check_page(f"http://127.0.0.1:{port}/")
    finally:
        daemon.terminate()
        daemon.wait(30)
    if "pip install '.[postgres]'" not in run(programs / "datalogd", "plugins"):
        sys.exit("an install with no extras should name the command for each")
    run(programs / "datalogd", "init", "--config", directory / "new.toml")


def check_page(base):
    """Fetch the page, and every file that it or its scripts refer to."""
    opener = build_opener(ProxyHandler({}))
    wanted, fetched = {"", "healthz", "metrics"}, set()
    while wanted - fetched:
        path = min(wanted - fetched)
        with opener.open(base + path, timeout=30) as response:
            text = response.read().decode()
        fetched.add(path)
        names = re.findall(r"""["'][\w./]*?([\w-]+\.(?:js|css|svg))["']""", text)
        wanted |= {f"static/{name}" for name in names}
    if len(fetched) < 6:
        sys.exit(f"the page refers to too few files: {fetched}")


with tempfile.TemporaryDirectory() as name:
    work = Path(name)
    run("git", "clone", "--quiet", ROOT, work / "source")
    # This builds the wheel from the sdist, and so checks that too.
    run(sys.executable, "-m", "build", "--outdir", work / "dist", work / "source")
    (wheel,) = (work / "dist").glob("*.whl")
    for way, arguments in {
        "wheel": [wheel],
        "git": [f"git+{ROOT.as_uri()}"],
        "editable": ["--editable", work / "source"],
    }.items():
        run(sys.executable, "-m", "venv", work / way)
        run(work / way / "bin" / "pip", "install", *arguments)
        (work / way / "elsewhere").mkdir()
        check_demo(work / way / "bin", work / way / "elsewhere")
        print(f"installed ({way}), and the demo runs")
    programs = work / "editable" / "bin"
    run(programs / "pip", "install", "-e", work / "source/docs/examples/inbox_sink")
    if "inbox" not in run(programs / "datalogd", "plugins", cwd=work):
        sys.exit("the example sink is not found after an editable install")
