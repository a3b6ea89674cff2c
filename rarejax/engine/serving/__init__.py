"""Give the work of many questions to the cores or the devices, in few calls.

The host code of a question is a coroutine. Whatever is worth doing for many questions at once, it
awaits as a request: a stretch of its run, a verdict, its graph. The server lets every question of
a batch reach its next request, and answers those of one kind together. A row of a call never sees
another row, so an answer does not depend on the company that it was computed in.

Read `server.py` first, and then `kernels.py`, which is the request for compiled code. `packing.py`
turns its arguments into rows, which `cpu.py` or `accelerator.py` runs, as `hardware.py` says.
`cores.py` gives each core a client of its own, `room.py` unloads its idle programs, and `shelf.py`
keeps them for the command. `replicas.py` serves the learners, whose runs all take the same steps.
"""
