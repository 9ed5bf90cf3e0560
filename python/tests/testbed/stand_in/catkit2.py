"""As much of catkit2's client as the adapter uses, on the optics in `optics.npz`. It has no server and no socket.

As in catkit2, nothing happens at once: a mirror moves, and the camera reads out, only while somebody waits on a stream.
The frame that is under way when the mirrors move shows their old shape.
"""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from astropy.io import fits


class Stream:
    def __init__(self, next_data):
        self.next_data, self.newest_available_frame_id = next_data, 0

    def get_frame(self, number, wait_time_in_ms):
        assert type(wait_time_in_ms) is int and wait_time_in_ms > 0
        while self.newest_available_frame_id < number:
            data, self.newest_available_frame_id = self.next_data(), self.newest_available_frame_id + 1
        return SimpleNamespace(data=data)


class Mirror:
    def __init__(self, config, mask):
        self.config, self.device_actuator_mask = config, mask
        self.surface = self.pending = np.load("surface.npy") if Path("surface.npy").exists() else np.zeros(mask.sum())
        self.correction_howfs = SimpleNamespace(get=lambda: self.pending)
        self.total_voltage = Stream(self.move)

    def apply_shape(self, channel, command):
        assert channel in self.config["channels"] and command.shape == self.surface.shape
        self.pending = command

    def move(self):
        self.surface = self.pending
        np.save("surface.npy", self.surface)
        with Path("moves.txt").open("a") as moves:
            print(abs(self.surface).max(), file=moves)
        volts = fits.getdata(self.config["flat_map_fname"]) + self.surface / fits.getdata(self.config["gain_map_fname"])
        return np.clip(volts / self.config["max_volts"], 0, 1)


class Camera:
    def __init__(self, config, image):
        self.width, self.height, self.exposure_time = config["width"], config["height"], config["exposure_time"]
        self.image, self.under_way, self.acquiring = image, np.zeros((self.height, self.width)), 0
        self.images, self.is_acquiring = Stream(self.read_out), SimpleNamespace(get=lambda: [self.acquiring])

    def start_acquisition(self):
        self.acquiring = 1

    def end_acquisition(self):
        self.acquiring = 0

    def read_out(self):
        # The Hamamatsu service dies when it has waited for 2 s.
        if not self.acquiring or self.exposure_time >= 2e6:
            raise RuntimeError("Waiting time has expired.")
        done, self.under_way = self.under_way, self.image(self.exposure_time / 1e6)
        return np.minimum(done, self.config.get("full_scale", np.inf)).astype(np.float32)


class Source:
    wavelength_nm = 0

    def set_spectrum(self, center_wavelength):
        self.wavelength_nm = center_wavelength


class TestbedProxy:
    def __init__(self, host, port):
        print("catkit2 writes to the standard output")
        self.config, self.optics = json.loads(Path("testbed.json").read_text()), dict(np.load("optics.npz"))
        services = self.config["services"]
        self.mirror, self.source = Mirror(services["mirror"], self.optics["mask"]), Source()
        self.camera = Camera(services["camera"], self.image)
        self.camera.config = services["camera"]

    def get_service(self, name):
        return getattr(self, name)

    def image(self, seconds):
        if Path("intruder").exists():
            self.mirror.pending = self.mirror.pending + 1e-9
        band = abs(self.optics["bands_nm"] - self.source.wavelength_nm).argmin()
        field = self.optics["field"][band] + np.tensordot(self.mirror.surface, self.optics["jacobian"][:, band], 1)
        return self.optics["bias"] + self.optics["counts_per_s"] * seconds * abs(field) ** 2
