"""A catkit2 testbed as a bench that speaks darkhole's line protocol. The `Catkit2` backend starts it with its settings.

It runs in the testbed's own Python, which may be as old as 3.7 and need not have darkhole. The services keep their
flats, gains, limits and safety checks, and only one channel of each mirror is written to.
"""

from __future__ import annotations

import importlib
import json
import os
import sys
import time
from typing import Any

import numpy as np

# Counts are scaled to the time that was asked for. Beyond this factor, their noise would be far from what is expected.
EXPOSURE_FACTOR = 1.5


class Mirrors:
    """One service: a `deformable_mirror` with any number of mirrors, or the older `bmc_dm` with two."""

    def __init__(self, name: str, service: Any, settings: dict[str, Any]) -> None:
        self.name, self.service, self.settings = name, service, settings
        self.is_older = service.config.get("interface") == "bmc_dm"
        if not self.is_older and "device_actuator_mask_fname" not in service.config:
            raise ValueError(f"the service `{name}` is neither a `deformable_mirror` nor a `bmc_dm`")
        mask = np.stack([service.dm_mask] * 2) if self.is_older else np.asarray(service.device_actuator_mask)
        self.masks = mask.reshape(-1, *mask.shape[-2:])
        channels = [channel.lower() for channel in service.config["channels"]]
        if settings["channel"] not in channels:
            raise ValueError(f"`{name}` has no channel `{settings['channel']}`; choose from {', '.join(channels)}")

    def maps_of(self, heights_nm: list[list[float]]) -> Any:
        maps = np.reshape(heights_nm, self.masks.shape) / self.settings["nm_per_unit"]
        if maps[~self.masks].any():
            raise ValueError(
                f"the command moves places where `{self.name}` has no actuator; "
                "mark them in the instrument, with the mirror's `circle_pitches` or `dead_map`"
            )
        return maps

    def move(self, maps: Any) -> None:
        # `apply_shape` returns at once. The service publishes the voltages when it has sent them.
        voltages = self.service.total_voltage
        before = voltages.newest_available_frame_id
        self.service.apply_shape(self.settings["channel"], *(maps if self.is_older else [maps[self.masks]]))
        wait_for(voltages, before + 1, self.settings["timeout_s"], f"`{self.name}` did not report its move")


class Camera:
    def __init__(self, name: str, service: Any, settings: dict[str, Any]) -> None:
        self.name, self.service, self.settings = name, service, settings
        self.found = service.exposure_time, self.is_acquiring()
        self.asked_us: int | None = None

    def is_acquiring(self) -> bool:
        return bool(self.service.is_acquiring.get()[0])

    def expose(self, seconds: float) -> Any:
        wanted_us = max(1, round(seconds * 1e6))
        # Setting it restarts the acquisition.
        if wanted_us != self.asked_us:
            self.service.exposure_time = self.asked_us = wanted_us
        real_s = self.service.exposure_time / 1e6
        if not seconds / EXPOSURE_FACTOR <= real_s <= seconds * EXPOSURE_FACTOR:
            self.asked_us = None
            raise ValueError(f"`{self.name}` exposes for {real_s:g} s when it is asked for {seconds:g} s")
        if not self.is_acquiring():
            self.service.start_acquisition()
        # Not `take_raw_exposures`: from an idle camera it gives the last old frame, and on a silent one it never returns.
        images, frames = self.service.images, self.settings["skipped_frames"] + 1
        timeout_s = self.settings["timeout_s"] + frames * seconds
        frame = wait_for(images, images.newest_available_frame_id + frames, timeout_s, f"`{self.name}` gave no frame")
        electrons = (frame - self.settings["bias_counts"]) * self.settings["electrons_per_count"]
        return electrons * (seconds / real_s)

    def leave_as_found(self) -> None:
        exposure_time, was_acquiring = self.found
        if self.service.exposure_time != exposure_time:
            self.service.exposure_time = exposure_time
        if not was_acquiring:
            self.service.end_acquisition()


def wait_for(stream: Any, number: int, timeout_s: float, otherwise: str) -> Any:
    """A copy of the stream's frame with this number, which lies in a ring that is soon written over."""
    try:
        return np.array(stream.get_frame(number, max(1, round(1000 * timeout_s))).data, dtype=float)
    except RuntimeError as error:
        raise RuntimeError(f"{otherwise} within {timeout_s:g} s: {error}") from error


class Bench:
    """A method for each request of the protocol."""

    def __init__(self, settings: dict[str, Any]) -> None:
        self.settings = settings

    def hello(self, request: dict[str, Any]) -> dict[str, Any]:
        try:
            catkit2 = importlib.import_module("catkit2")
        except ImportError as error:
            raise ImportError(f"{sys.executable}: {error}; give the testbed's own Python as `python`") from error
        settings = self.settings
        # Its streams are shared memory, so the testbed cannot be on another computer.
        self.testbed = catkit2.TestbedProxy("127.0.0.1", settings["port"])
        self.mirrors = [Mirrors(name, self.service(name), settings) for name in settings["mirrors"]]
        self.camera = Camera(settings["camera"], self.service(settings["camera"]), settings)
        self.source = settings["source"] and self.service(settings["source"])
        if self.source and not hasattr(self.source, "set_spectrum"):
            raise ValueError(f"the source `{settings['source']}` has no tunable filter, as `nkt_superk` has")
        return {
            "protocol": 1,
            "mirrors": [mask.shape[::-1] for service in self.mirrors for mask in service.masks],
            "frame": [int(self.camera.service.width), int(self.camera.service.height)],
        }

    def service(self, name: str) -> Any:
        known = self.testbed.config["services"]
        if name not in known:
            raise ValueError(f"the testbed has no service `{name}`; choose from {', '.join(sorted(known))}")
        return self.testbed.get_service(name)

    def set_mirrors(self, request: dict[str, Any]) -> dict[str, Any]:
        heights_nm = iter(request["heights_nm"])
        maps = [service.maps_of([next(heights_nm) for _ in service.masks]) for service in self.mirrors]
        for number, service in enumerate(self.mirrors):
            service.move(maps[number])
        time.sleep(self.settings["settle_s"])
        return {}

    def expose(self, request: dict[str, Any]) -> dict[str, Any]:
        if self.source:
            self.source.set_spectrum(center_wavelength=request["wavelength_nm"])
        return {"counts": self.camera.expose(request["seconds"]).ravel().tolist()}

    def close(self, request: dict[str, Any]) -> dict[str, Any]:
        self.camera.leave_as_found()
        return {}


def main() -> None:
    # catkit2 prints, from C++ too, so the replies get the standard output to themselves.
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)
    bench = Bench(json.loads(sys.argv[1]))
    for request in map(json.loads, sys.stdin):
        try:
            reply = getattr(bench, request["op"])(request)
        except Exception as error:  # noqa: BLE001 (darkhole shows it, and decides whether to try again)
            reply = {"error": str(error) or type(error).__name__}
        print(json.dumps(reply), file=replies, flush=True)
        if request["op"] == "close":
            return


if __name__ == "__main__":
    main()
