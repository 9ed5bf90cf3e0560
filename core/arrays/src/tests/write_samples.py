"""Writes the files in samples/ with astropy, NumPy, SciPy, pandas, hdf5storage and Octave: write_samples.py FOLDER.

A file's name starts with what it holds; formats.rs knows the same arrays.
"""

import gzip
import os
import subprocess
import sys
import zipfile

import hdf5storage
import numpy as np
import pandas as pd
from astropy.io import fits
from scipy.io import savemat
from scipy.sparse import csc_matrix

os.makedirs(sys.argv[1], exist_ok=True)
os.chdir(sys.argv[1])
whole = 10 * np.arange(5)[:, None] + np.arange(7)
real = whole / 4 - 2
cube = np.stack([real, 2 * real])
blank = np.where(whole == 12, np.nan, whole)


def extension(name: str, *images: fits.ImageHDU) -> None:
    fits.HDUList([fits.PrimaryHDU(), *images]).writeto(name)


for kind in ["u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8"]:
    fits.writeto(f"whole-{kind}.fits", whole.astype(kind))
    np.save(f"whole-{kind}.npy", whole.astype(kind))
for kind in ["f2", "f4", "f8", "c8"]:
    np.save(f"real-{kind}.npy", real.astype(kind))
fits.writeto("real-f4.FIT", real.astype("f4"))
fits.writeto("real-trailing-axis.fts", real[..., None])
fits.writeto("cube.fits", cube)
with open("cube.fits", "rb") as plain, open("cube.fits.gz", "wb") as zipped:
    zipped.write(gzip.compress(plain.read(), mtime=0))
scaled = fits.PrimaryHDU(real.copy())
scaled.scale("int16", bscale=0.25, bzero=3)
scaled.writeto("real-scaled.fits")
blanked = np.where(whole == 12, -99, whole).astype("i2")
fits.writeto("blank.fits", blanked, fits.Header({"BLANK": -99}))
extension("blank.fits.fz", fits.CompImageHDU(blanked, fits.Header({"BLANK": -99})))
extension("real-extension.fits", fits.BinTableHDU(np.zeros(2, [("a", "f8")])), fits.ImageHDU(real))
extension("several.fits", fits.ImageHDU(real, name="SCI"), fits.ImageHDU(whole, name="DQ"))
for method in ["RICE_1", "GZIP_1", "GZIP_2", "HCOMPRESS_1", "PLIO_1", "NOCOMPRESS"]:
    extension(f"whole-{method}.fits.fz", fits.CompImageHDU(whole.astype("i4"), compression_type=method))
extension("whole-u2.fits.fz", fits.CompImageHDU(whole.astype("u2"), tile_shape=(2, 3)))
extension("cube.fits.fz", fits.CompImageHDU(cube, compression_type="GZIP_2", quantize_level=0, tile_shape=(1, 3, 4)))
noise = np.random.default_rng(1).normal(size=(6, 20))
noise[2], noise[3, 4] = 0.5, np.nan  # A constant row cannot be quantised, so it is stored in another column.
for method, kind, dither in [("RICE_1", "f4", 1), ("GZIP_1", "f8", 2)]:
    lossy = fits.CompImageHDU(noise.astype(kind), compression_type=method, quantize_method=dither, dither_seed=7)
    extension(f"lossy-{method}.fits.fz", lossy)
    np.save(f"lossy-{method}.npy", fits.getdata(f"lossy-{method}.fits.fz"))

np.save("cube-fortran-big-endian.npy", np.asfortranarray(cube.astype(">f8")))
np.save("odd.npy", whole % 2 == 1)
np.save("complex.npy", np.asfortranarray(real + 1j * whole))
np.save("objects.npy", np.array([{}]))
np.savez("real-stored.npz", real)
np.savez_compressed("several.npz", SCI=real, DQ=whole)
with zipfile.ZipFile("sheet.xlsx", "w") as archive:
    archive.writestr("xl/workbook.xml", "")
with open("real-version-3.npy", "wb") as file:
    np.lib.format.write_array(file, real, version=(3, 0))

savemat("real-scipy.mat", {"note": "ripple", "pitch": 3.0, "mask": real, "settings": {"a": 1}})
savemat("cube-scipy.mat", {"c": cube}, do_compression=True)
savemat("real-scipy-4.mat", {"note": "ripple", "mask": real}, format="4")
savemat("several.mat", {"SCI": real, "DQ": whole.astype("i2")})
savemat("complex.mat", {"z": real + 1j * whole})
notes = np.array([np.ones(2), "a"], dtype=object)
out = {"notes": notes, "dm1": {"V": real}, "none": np.zeros((0, 0)), "dm2": {"V": whole.astype("u1")}, "all": cube}
savemat("struct-scipy.mat", {"out": out})
for name, variables in {
    "struct-7.3.mat": {"out": out},
    "cube-7.3.mat": {"c": cube.astype("f4"), "note": "ripple"},
    "odd-7.3.mat": {"odd": whole % 2 == 1},
    "complex-7.3.mat": {"z": real + 1j * whole},
}.items():
    hdf5storage.savemat(name, variables, store_python_metadata=False, compress_size_threshold=100)
noted = {"heights": [[1.0, 2.0], [3.0, 4.0]], "note": "after the second night", "units": "um", "night": 2}
np.savez("noted.npz", **noted)
savemat("noted-scipy.mat", noted, do_compression=True)
savemat("sparse.mat", {"s": csc_matrix(real)})

np.savetxt("real-numpy.txt", real, header="Ripple 3\n5 x 7", footer="end")
np.savetxt("whole-numpy.csv.gz", whole, fmt="%d", delimiter=", ")
table = pd.DataFrame(real)
table.to_csv("real-pandas.csv")
table.set_axis(list("abcdefg"), axis=1).to_csv("real-pandas-named.csv", sep=";", decimal=",")
table.to_csv("real-pandas-quoted.csv", decimal=",", header=False, index=False, encoding="utf-16")
table.to_csv("numbered.csv", index=False)

OCTAVE = """
whole = 10 * (0:4)' + (0:6); mask = whole / 4 - 2; note = 'ripple'; odd = mod(whole, 2) == 1;
c = permute(cat(3, mask, 2 * mask), [3 1 2]); small = uint8(whole); SCI = mask; DQ = whole;
save -v7 real-octave-7.mat mask note; save -v6 cube-octave-6.mat c; save -v4 real-octave-4.mat mask;
save -v7 odd-octave.mat odd; save -v7 whole-octave.mat small; save -binary binary.mat mask;
save_header_format_string('# Created by Octave');
out.notes = {[1 1], 'a'}; out.dm1.V = mask; out.none = []; out.dm2.V = small; out.all = c;
save -v7 struct-octave.mat out; save struct-text.mat out;
save real-octave-text.mat note mask; save cube-octave-text.mat c; save several-text.mat SCI DQ;
save -ascii real-octave.dat mask; save -ascii -double -tabs real-octave.tsv mask; csvwrite('real-octave.csv', mask);
"""
subprocess.run(["octave", "--no-gui", "--norc", "--quiet", "--eval", OCTAVE], check=True)
