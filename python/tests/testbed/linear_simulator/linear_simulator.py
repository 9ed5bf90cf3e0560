"""The optics in `optics.npz`, as the simulator service of a real catkit2 testbed."""

import numpy as np
from catkit2.simulator import Simulator


class LinearSimulator(Simulator):
    def __init__(self):
        super().__init__("linear_simulator")
        self.optics, self.light_source_data = dict(np.load(self.config["optics"])), {}
        self.surface, self.edges_nm = np.zeros(len(self.optics["jacobian"])), {}

    def actuate_dm(self, dm_name, new_actuators):
        if dm_name == "mirror":
            surface = np.array(new_actuators)
            self.add_callback(lambda _: setattr(self, "surface", surface))

    def move_filter(self, filter_wheel_name, new_filter_position):
        if filter_wheel_name.endswith(("lwp", "swp")):
            self.edges_nm[filter_wheel_name] = float(new_filter_position)

    def get_camera_power(self, camera_name):
        band = abs(self.optics["bands_nm"] - sum(self.edges_nm.values()) / 2).argmin()
        field = self.optics["field"][band] + np.tensordot(self.surface, self.optics["jacobian"][:, band], 1)
        return self.optics["counts_per_s"] * abs(field) ** 2

    def camera_readout(self, camera_name, integrated_power):
        image = (self.optics["bias"] + integrated_power).astype(np.float32)
        images = self.testbed.get_service(camera_name).images
        if tuple(images.shape) != image.shape:
            images.update_parameters("float32", image.shape, 20)
        images.submit_data(image)


if __name__ == "__main__":
    LinearSimulator().run()
