"""Starts the observers in a Python child, and then removes the signs of having done so."""

import os
import sys


def _start() -> None:
    here = os.path.dirname(__file__)
    sys.path.remove(here)
    sys.path_importer_cache.pop(here, None)
    boot = os.environ.pop("STILLGREEN_BOOT", None)
    if boot is None:
        return
    log, logs, strace, python_path = (bytes.fromhex(part[1:]) if part else None for part in boot.split(","))
    if python_path is None:
        del os.environ["PYTHONPATH"]
    else:
        os.environ["PYTHONPATH"] = os.fsdecode(python_path)
    if sys.hexversion < 0x030B0000:  # A stage may run any Python.
        return
    modules, search_path = set(sys.modules), sys.path[:]
    # Neither need the child's environment hold the plugin, nor may its own modules shadow the ones we import.
    package = sys.modules["_stillgreen"] = type(sys)("_stillgreen")
    package.__path__ = [os.path.dirname(os.path.dirname(here))]
    standard = (os.path.dirname(os.__file__), os.path.join(sys.base_prefix, "DLLs"))
    sys.path[:] = [folder for folder in search_path if folder.startswith(standard) and "-packages" not in folder]
    try:
        observer = __import__("_stillgreen.observe.observer", fromlist=["observe_child"])
        observer.observe_child(*(os.fsdecode(part or b"") for part in (log, logs, strace)))
    except Exception:
        return  # The parent finds no log, and does not cache the test.
    finally:
        sys.path[:] = search_path
        for name in set(sys.modules) - modules - {"_posixsubprocess", "_winapi"}:
            del sys.modules[name]


_start()
# Hand over to the real `sitecustomize`. If there is none, `site` expects the ImportError.
del sys.modules["sitecustomize"]
__import__("sitecustomize")
