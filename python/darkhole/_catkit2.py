"""A catkit2 testbed as a bench that speaks darkhole's line protocol. The `Catkit2` backend starts it with its settings.

It runs in the testbed's own Python, which may be as old as 3.7 and need not have darkhole. The services keep their
flats, gains, limits and safety checks, and only one channel of each mirror is written to.
"""

from __future__ import annotations

import importlib
import json
import math
import os
import sys
import time
from typing import Any

import numpy as np

# Counts are scaled to the time that was asked for. Beyond this factor, their noise would be far from what is expected.
EXPOSURE_FACTOR = 1.5
# Mirrors have strokes of a few micrometres. A unit that is mistaken is so by a thousand times or more.
STROKES_NM = (100.0, 1e5)
# In the command of a `bmc_dm`, the second mirror begins here.
OLDER_STRIDE = 1024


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
        self.check_unit()
        self.held = self.in_channel()
        self.refused: tuple[Any, str] | None = None

    def check_unit(self) -> None:
        """A unit that is too small would drive every actuator to the end of its range at the first move."""
        config, unit_nm = self.service.config, self.settings["nm_per_unit"]
        if "gain_map_fname" not in config or "max_volts" not in config:
            return
        gains = np.abs(importlib.import_module("astropy.io.fits").getdata(config["gain_map_fname"]))
        stroke_nm = float(np.median(gains[gains > 0])) * config["max_volts"] * unit_nm
        if not STROKES_NM[0] <= stroke_nm <= STROKES_NM[1]:
            raise ValueError(
                f"with `nm_per_unit: {unit_nm:g}`, the gain map of `{self.name}` gives a stroke of {stroke_nm:.2g} nm; "
                "write 1e9 for a map in metres, 1e3 for micrometres or 1 for nanometres"
            )

    def maps_in(self, command: Any) -> Any:
        """One of the service's lists of actuators, on the mirrors' grids."""
        maps, values = np.zeros(self.masks.shape), np.asarray(command, dtype=float)
        if self.is_older:
            values = values.reshape(2, OLDER_STRIDE)[:, : self.masks[0].sum()].ravel()
        maps[self.masks] = values
        return maps

    def in_channel(self) -> Any:
        return self.maps_in(getattr(self.service, self.settings["channel"]).get())

    def maps_of(self, heights_nm: list[list[float]]) -> Any:
        maps = np.reshape(heights_nm, self.masks.shape) / self.settings["nm_per_unit"]
        if maps[~self.masks].any():
            raise ValueError(
                f"the command moves places where `{self.name}` has no actuator; "
                "mark them in the instrument, with the mirror's `circle_pitches` or `dead_map`"
            )
        return maps

    def move(self, maps: Any) -> None:
        """Takes a shape back if the service clips it, and does not send that one again when darkhole retries."""
        if self.refused is None or not np.array_equal(maps, self.refused[0]):
            levels = self.send(maps)
            clipped = np.argwhere(((levels == 0) | (levels == 1)) & (maps != 0))
            if len(clipped) == 0:
                self.held = maps
                return
            self.send(self.held)
            mirror, row, column = clipped[0]
            advice = "check `nm_per_unit`, lower the mirror's `max_height_nm`, or mark it `dead` if it is"
            first = f"the first is ({column}, {row}) of its mirror {mirror}"
            self.refused = maps, f"`{self.name}` clips {len(clipped)} actuators, and {first}; {advice}"
        raise ValueError(self.refused[1])

    def send(self, maps: Any) -> Any:
        """Gives each actuator's voltage as a share of the greatest."""
        # `apply_shape` returns at once. The service publishes the voltages when it has sent them.
        voltages = self.service.total_voltage
        before = voltages.newest_available_frame_id
        self.service.apply_shape(self.settings["channel"], *(maps if self.is_older else [maps[self.masks]]))
        timeout_s = self.settings["timeout_s"]
        return self.maps_in(wait_for(voltages, before + 1, timeout_s, f"`{self.name}` did not report its move"))

    def check_held(self) -> None:
        if not np.array_equal(self.in_channel(), self.held):
            raise ValueError(f"another program writes to the channel `{self.settings['channel']}` of `{self.name}`")


class Camera:
    def __init__(self, name: str, service: Any, settings: dict[str, Any]) -> None:
        self.name, self.service, self.settings = name, service, settings
        self.found = service.exposure_time, self.is_acquiring()
        self.asked_us: int | None = None

    def is_acquiring(self) -> bool:
        return bool(self.service.is_acquiring.get()[0])

    def expose(self, seconds: float) -> dict[str, Any]:
        """The sum of as many frames as it takes, in electrons. Saturation is judged first, as scaling would hide it."""
        settings, frames = self.settings, math.ceil(seconds / self.settings["longest_frame_s"])
        frame_s = self.set_exposure(seconds / frames)
        if not self.is_acquiring():
            self.service.start_acquisition()
        # Not `take_raw_exposures`: from an idle camera it gives the last old frame, and on a silent one it never returns.
        images, ahead = self.service.images, settings["skipped_frames"] + 1
        first, timeout_s = images.newest_available_frame_id + ahead, settings["timeout_s"] + ahead * frame_s
        counts: Any = 0.0
        for number in range(first, first + frames):
            raw = wait_for(images, number, timeout_s, f"`{self.name}` gave no frame")
            counts = counts + np.where(raw >= settings["ceiling_counts"], np.inf, raw - settings["bias_counts"])
        electrons = counts * settings["electrons_per_count"] * (seconds / (frames * frame_s))
        return {"counts": electrons.ravel().tolist(), "reads": seconds / frame_s}

    def set_exposure(self, seconds: float) -> float:
        """Gives the length that its frames then have."""
        wanted_us = max(1, round(seconds * 1e6))
        # Setting it restarts the acquisition.
        if wanted_us != self.asked_us:
            self.service.exposure_time = self.asked_us = wanted_us
        real_s = float(self.service.exposure_time) / 1e6
        if not seconds / EXPOSURE_FACTOR <= real_s <= seconds * EXPOSURE_FACTOR:
            self.asked_us = None
            raise ValueError(f"`{self.name}` exposes for {real_s:g} s when it is asked for {seconds:g} s")
        return real_s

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
        found_nm = [held * settings["nm_per_unit"] for service in self.mirrors for held in service.held]
        return {
            "protocol": 1,
            "heights_nm": [heights_nm.ravel().tolist() for heights_nm in found_nm],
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
        frame = self.camera.expose(request["seconds"])
        for service in self.mirrors:
            service.check_held()
        return frame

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
