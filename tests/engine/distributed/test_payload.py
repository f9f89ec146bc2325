import pickle
import subprocess
import sys

SCRIPT = """
import multiprocessing, pathlib, pickle
from fedepo.engine.distributed.payload import pack

def double(x):
    return 2 * x

def send():
    pathlib.Path("payload").write_bytes(pickle.dumps(pack(double)._replace(import_path=[])))

if __name__ == "__main__":
    child = multiprocessing.get_context("spawn").Process(target=send)
    child.start()
    child.join()
"""


def test_a_scripts_function_travels_from_a_process_that_multiprocessing_spawned(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, check=True)
    assert pickle.loads((tmp_path / "payload").read_bytes()).open()(21) == 42
