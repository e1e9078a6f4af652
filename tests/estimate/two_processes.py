"""Run one estimate over two processes. Start it inside a fresh network and UTS namespace."""

import fcntl
import socket
import struct
import subprocess
import sys

ADDRESS = "127.0.0.1:12355"

if len(sys.argv) == 1:
    if [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))]:
        raise SystemExit("this is not a private network namespace")
    set_flags, up_loopback_running = 0x8914, 0x49
    fcntl.ioctl(socket.socket(), set_flags, struct.pack("16sH14x", b"lo", up_loopback_running))
    socket.sethostname("localhost")
    workers = [subprocess.Popen([sys.executable, __file__, str(i)]) for i in range(2)]
    try:
        raise SystemExit(max(abs(worker.wait(200)) for worker in workers))
    finally:
        for worker in workers:
            worker.kill()

import jax  # noqa: E402

import jaxsim as js  # noqa: E402

jax.distributed.initialize(ADDRESS, 2, int(sys.argv[1]), coordinator_bind_address=ADDRESS)
variables = [js.Uniform(), js.Exponential(), js.Normal()]
mesh = jax.make_mesh((2,), ("processes",))
e = js.estimate(jax.random.key(20), lambda x, y, z: x * y + z, variables, 10**6, mesh=mesh)
sys.stdout.write(f"mean {float(e.mean)}\n")
