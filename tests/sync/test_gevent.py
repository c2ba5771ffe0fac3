import subprocess
import sys

PROGRAM = """
from gevent import monkey
monkey.patch_all()
import sys, gevent, s3rdma

def round_trip(key):
    with s3rdma.SyncClient(sys.argv[1], rdma="off") as client:
        client.put("bucket", key, iter([b"a", key.encode()]))
        return client.get("bucket", key).decode()

with s3rdma.SyncClient(sys.argv[1], rdma="off") as outer:
    print(*[job.get() for job in [gevent.spawn(round_trip, key) for key in "xy"]])
    print(*[entry.key for entry in outer.list("bucket")])
"""


def test_several_clients_at_once_under_gevent(s3rdma_server):
    command = [sys.executable, "-c", PROGRAM, s3rdma_server.endpoint_url]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (done.stdout, done.stderr) == ("ax ay\nx y\n", ""), done.stderr
