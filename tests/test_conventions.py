"""What a file says of its own numbers: scales, masks, orientations, and what is no array."""

import gc
import io
import itertools
import struct
import zlib
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
import scipy.io
import tifffile
from astropy.io import fits
from files import read_command
from PIL import Image, ImageOps

pytestmark = pytest.mark.filterwarnings("ignore:.*marks as bad")

RNG = np.random.default_rng(0)
A, FRAME = RNG.standard_normal((24, 3)), RNG.integers(10, 200, (4, 6)).astype("u2")
BAD = np.arange(24).reshape(4, 6) % 7 == 3


@pytest.fixture(autouse=True)
def in_a_folder_with_a_matrix(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("A.npy", A)


def assert_reads(line, frame=FRAME, bad=None):
    inputs, report = read_command(line)
    good = np.ones(frame.size, bool) if bad is None else ~bad.ravel()
    np.testing.assert_array_equal(True if inputs.weights is None else inputs.weights, good)
    np.testing.assert_allclose(inputs.b[good], frame.ravel()[good])
    assert inputs.stored_shape == frame.shape
    return report


def nexus_group(file, path, kind, **attributes):
    group = file.require_group(path)
    group.attrs.update(NX_class=np.bytes_(kind), **attributes)
    return group


@pytest.mark.parametrize("options", ["", "--weights mask", "--b-var entry_1/data_1/data"])
def test_a_cxi_mask_marks_bad_pixels(options):
    has_signal, is_hot = 0x1000, 0x4
    with h5py.File("p.h5", "w") as file:
        detector = file.create_group("entry_1/instrument_1/detector_1")
        file["cxi_version"], detector["data"] = 150, np.where(BAD, 9999, FRAME)
        detector["mask"] = np.uint32(is_hot * BAD + has_signal * (FRAME > 50))
        file["entry_1/data_1/data"] = h5py.SoftLink(detector["data"].name)
    assert "masked by mask" in assert_reads(f"A.npy p.h5 {options}", bad=BAD)["b"]
    assert_reads(f"p.h5 --fourier auto --centre auto {options}", bad=BAD)


def test_elsewhere_a_mask_is_a_weight():
    with h5py.File("p.h5", "w") as file:
        file["data"], file["mask"] = FRAME, np.uint8(~BAD)
    assert_reads("A.npy p.h5 --b-var data --weights mask", bad=BAD)


def test_what_cxi_says_and_jplo_does_not_follow_gets_a_warning():
    with h5py.File("p.cxi", "w") as file:
        image = file.create_group("entry_1/image_1")
        image["data"], image["data_dark"], image["data_type"] = FRAME, BAD, "unphased amplitude"
    with pytest.warns(UserWarning) as caught:
        assert_reads("A.npy p.cxi")
    assert "data_dark" in str(caught[0].message) and "--amplitudes" in str(caught[1].message)


@pytest.mark.parametrize("prefix, is_old", [("counts_", False), ("", False), ("", True)])
def test_the_nexus_signal_with_its_offset_and_scale(prefix, is_old):
    with h5py.File("p.nxs", "w") as file:
        group = nexus_group(file, "entry/data", "NXdata", axes=["b", "."])
        group["counts"], group["counts_errors"], group["b"] = FRAME / 4 - 3, 1 + BAD, np.arange(4)
        group[prefix + "offset"], group[prefix + "scaling_factor"], file["dark"] = 3, [4.0], BAD
        (group["counts"] if is_old else group).attrs["signal"] = 1 if is_old else "counts"
    assert "counts (scaled)" in assert_reads("A.npy p.nxs")["b"]
    assert_reads("p.nxs --fourier auto")
    noise = read_command("A.npy p.nxs --noise counts_errors")[0].noise
    np.testing.assert_array_equal(noise, 1 + BAD.ravel())


def test_a_nexus_detector_with_masks_a_limit_and_its_own_compression():
    frames, is_virtual = np.stack([FRAME, FRAME + 1]), 2**31
    frames[1, 0, 0] = 65535
    with h5py.File("p.nxs", "w") as file:
        detector = nexus_group(file, "entry/instrument/detector", "NXdetector")
        detector.create_dataset("data", data=frames, **hdf5plugin.Bitshuffle())
        detector["pixel_mask"] = np.uint32(2 * (BAD & (FRAME > 99)) + is_virtual)
        detector["pixel_mask_2"], detector["saturation_value"] = BAD & (FRAME <= 99), 60000
    with pytest.warns(UserWarning, match="7 values were left out"):
        inputs, _ = read_command("A.npy p.nxs")
    np.testing.assert_array_equal(inputs.weights, (~BAD & (frames < 60000)).reshape(2, -1))


@pytest.mark.parametrize(
    "stored, attributes",
    [
        (np.where(BAD, -1, FRAME.astype("i2")), {"_FillValue": -1}),
        (np.where(BAD, 999, 2 * FRAME), {"valid_range": [0, 500], "scale_factor": 0.5}),
        (np.where(BAD, 255, FRAME).astype("i1"), {"_Unsigned": "true", "_FillValue": np.int8(-1)}),
    ],
)
def test_netcdf_values_that_are_not_valid(stored, attributes):
    with h5py.File("p.nc", "w") as file:
        file["b"] = stored
        file["b"].attrs.update(attributes)
        file["other"] = 0
        file["other"].attrs["valid_range"] = 1, 2, 3  # Its fault must not spoil the file.
    assert_reads("A.npy p.nc", bad=BAD)


@pytest.mark.parametrize("dtype, blank", [("i2", -9), ("u2", -32768), ("f4", None)])
def test_blank_pixels_in_fits(dtype, blank):
    unit = fits.PrimaryHDU(
        np.where(BAD, {"i2": -9, "u2": 0, "f4": np.nan}[dtype], 1.0 * FRAME).astype(dtype)
    )
    unit.header.update({"BLANK": blank} if blank else {})
    unit.writeto("p.fits")
    assert_reads("A.npy p.fits", bad=BAD)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_frame_is_read_as_a_viewer_shows_it(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(FRAME).save("p.png", exif=exif)
    shown, tag = np.asarray(ImageOps.exif_transpose(Image.open("p.png"))), (274, "H", 1)
    tifffile.imwrite("p.tif", FRAME, extratags=[(*tag, orientation, False)])
    tifffile.imwrite("two.tif", np.stack([FRAME] * 2), extratags=[(*tag, orientation, False)])
    for name, frame in ("p.png", shown), ("p.tif", shown), ("two.tif", np.stack([shown] * 2)):
        assert_reads(f"{name} --fourier auto", frame)


@pytest.mark.parametrize("compression", ["tiff_lzw", "packbits", "tiff_adobe_deflate"])
@pytest.mark.parametrize("mode", ["I;16", "RGB"])
def test_a_compressed_tiff(compression, mode):
    picture = Image.fromarray(FRAME.astype("u1")).convert(mode)
    picture.save("p.tif", compression=compression)
    assert_reads("A.npy p.tif")


def test_a_tiff_with_a_calibration_gaps_or_a_preview():
    calibration = {"cf": 0, "c0": -32768, "c1": 1}
    tifffile.imwrite("imagej.tif", FRAME + 32768, imagej=True, metadata=calibration)
    assert_reads("A.npy imagej.tif")
    tifffile.imwrite("gaps.tif", FRAME * ~BAD, extratags=[(42113, "s", 0, "0", True)])
    assert_reads("A.npy gaps.tif", bad=BAD)
    with tifffile.TiffWriter("preview.tif") as file:
        file.write(FRAME[:3, :4].astype("u1"), subfiletype=1, metadata=None)
        file.write(FRAME, metadata=None)
    assert_reads("preview.tif --fourier auto")
    tifffile.imwrite("white.tif", FRAME, photometric="miniswhite")
    with pytest.warns(UserWarning, match="zero is declared to be white"):
        assert_reads("A.npy white.tif")


def test_a_stack_that_spans_files_is_whole_or_refused():
    planes = "".join(
        f'<TiffData FirstT="{n}" PlaneCount="1"><UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID>'
        "</TiffData>"
        for n in range(2)
    )
    Path("run").mkdir()
    for n in range(2):
        xml = (
            f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{n}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYCZT" Type="uint16" '
            f'SizeX="6" SizeY="4" SizeC="1" SizeZ="1" SizeT="2">{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"run/{n}.ome.tif", FRAME + n, description=xml, metadata=None)
    assert_reads("run/0.ome.tif --fourier auto", np.stack([FRAME, FRAME + 1]))
    Path("run/1.ome.tif").unlink()
    with pytest.raises(ValueError, match="in other files"):
        read_command("run/0.ome.tif --fourier auto")


def element(kind, *parts):
    content = b"".join(parts)
    return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)


def mat_array(kind, *parts):
    return element(14, element(6, struct.pack("<II", kind, 0)), *parts)


def mat_object(name):
    handle = element(5, struct.pack("<ii", 1, 1)), element(1), element(6, struct.pack("<I", 7))
    words = (element(1, word) for word in (name, b"MCOS", b"table"))
    return mat_array(17, *words, mat_array(13, *handle))


@pytest.mark.parametrize("is_compressed", [False, True])
def test_a_matlab_object_spoils_nothing_else(is_compressed):
    scalar = element(5, struct.pack("<ii", 1, 1))
    fields = struct.pack("<HHi", 5, 4, 8), element(1, b"note\0\0\0\0b\0\0\0\0\0\0\0")
    b = mat_array(
        6, element(5, struct.pack("<ii", 24, 1)), element(1), element(9, (1.0 * FRAME).data)
    )
    parts = [
        mat_object(b"when"),
        mat_array(2, scalar, element(1, b"s"), *fields, mat_object(b""), b),
    ]
    if is_compressed:
        parts = [struct.pack("<II", 15, len(p)) + p for p in map(zlib.compress, parts)]
    scipy.io.savemat(plain := io.BytesIO(), {"A": A}, do_compression=is_compressed)
    Path("p.mat").write_bytes(plain.getvalue()[:128] + b"".join(parts) + plain.getvalue()[128:])
    inputs, _ = read_command("p.mat")
    np.testing.assert_array_equal(np.c_[inputs.A, inputs.b], np.c_[A, FRAME.ravel()])
    with pytest.raises(ValueError, match="when is not an array of numbers .*table object"):
        read_command("p.mat --b-var when")


def test_copies_and_text_in_an_octave_file_are_no_variables():
    def matrix(name, values):
        head = f"# name: {name}\n# type: matrix\n# rows: {len(values)}\n# columns: 1\n"
        return head + "".join(f" {value}\n" for value in values) + "\n\n"

    def handle(name, *captured):
        head = f"# name: {name}\n# type: function handle\n@<anonymous>\n@(x) x\n"
        return head + f"# length: {len(captured)}\n" * bool(captured) + "".join(captured)

    old = matrix("b", np.ones(24))
    text = f"# name: t\n# type: string\n# elements: 1\n# length: {len(old)}\n{old}\n\n\n"
    parts = handle("f"), handle("g", handle("h", old), old), matrix("b", FRAME.ravel())
    Path("p.mat").write_text("".join([*parts, handle("k", old), text]))
    assert_reads("A.npy p.mat", FRAME.reshape(24, 1))


def test_pages_keep_their_order_whatever_their_compression_and_type():
    frames = np.stack([FRAME + n for n in range(5)])
    with tifffile.TiffWriter("p.tif") as file:
        for frame, way, kind in zip(
            frames, [None, "zlib", None, "lzw", None], "HHfHB", strict=True
        ):
            file.write(frame.astype(kind), compression=way, metadata=None)
    assert_reads("p.tif --fourier auto", frames)


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("colours, alpha", [(1, 1), (3, 0), (3, 1)])
def test_colours_and_opacity_are_channels(colours, alpha, planar, metadata):
    frames = np.stack([FRAME, FRAME + 1])
    samples = np.stack([frames] * colours + [0 * frames + 255] * alpha, 1 if planar > "d" else -1)
    options = {"photometric": "rgb" if colours > 1 else "minisblack", "extrasamples": [2] * alpha}
    tifffile.imwrite("p.tif", samples, planarconfig=planar, metadata=metadata, **options)
    assert_reads("p.tif --fourier auto", frames)


def test_an_array_that_tifffile_calls_colours_is_still_a_stack():
    frames = np.stack([FRAME + n for n in range(3)])
    tifffile.imwrite("p.tif", frames, photometric="rgb", planarconfig="separate")
    assert "stored as colours" in assert_reads("p.tif --fourier auto", frames)["b"]


def test_a_tiff_is_closed_once_it_is_read(recwarn):
    tifffile.imwrite("p.tif", FRAME)
    assert_reads("p.tif --fourier auto", FRAME)
    gc.collect()
    assert not [warning for warning in recwarn if "p.tif" in str(warning.message)]


def png_chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


@pytest.mark.parametrize("depth", [1, 2, 4, 8])
def test_a_png_of_few_bits_holds_counts(depth):
    counts = np.uint8(FRAME % 2**depth)
    bits = np.unpackbits(counts[..., None], axis=2)[..., -depth:].reshape(4, -1)
    rows = np.pad(np.packbits(bits, axis=1), ((0, 0), (1, 0))).tobytes()
    head = png_chunk(b"IHDR", struct.pack(">IIBBBBB", 6, 4, depth, 0, 0, 0, 0))
    body = png_chunk(b"IDAT", zlib.compress(rows)) + png_chunk(b"IEND", b"")
    Path("p.png").write_bytes(b"\x89PNG\r\n\x1a\n" + head + body)
    assert_reads("A.npy p.png", counts)


def test_what_a_header_promises_counts_before_any_work():
    frames = np.uint8([FRAME, FRAME + 1])
    Image.fromarray(frames[0]).save(
        "p.png", save_all=True, append_images=[Image.fromarray(frames[1])]
    )
    assert_reads("p.png --fourier auto", frames)
    honest, many = (png_chunk(b"acTL", struct.pack(">II", n, 0)) for n in (2, 2 * 10**9))
    Path("p.png").write_bytes(Path("p.png").read_bytes().replace(honest, many))
    xml = '<OME><Image><Pixels SizeX="6" SizeY="4" SizeZ="30000" SizeT="10000"/></Image></OME>'
    tifffile.imwrite("p.tif", FRAME, description='<?xml version="1.0"?>' + xml, metadata=None)
    with h5py.File("p.h5", "w") as file:
        for one, other in itertools.permutations(range(14), 2):
            file.require_group(f"g{one}")[f"to{other}"] = h5py.SoftLink(f"/g{other}")
    for name, cause in {"p.png": "2000000000", "p.tif": "300,000,000", "p.h5": "links"}.items():
        with pytest.raises(ValueError, match=f"{cause}.*past the limit"):
            read_command(f"A.npy {name} --max-gib 0.1")


@pytest.mark.parametrize("rival", [None, "other", "data"])
def test_a_nexus_detector_describes_data_that_it_does_not_link_to(rival):
    with h5py.File("p.nxs", "w") as file:
        data = nexus_group(file, "entry/data", "NXdata", signal="counts")
        data["counts"] = np.stack([0 * FRAME, np.where(BAD, 999, FRAME), 0 * FRAME + 500])
        instrument = nexus_group(file, "entry/instrument", "NXinstrument")
        own = nexus_group(instrument, "data" if rival == "data" else "camera", "NXdetector")
        own["image_key"], own["saturation_value"] = [2, 0, 1], 900
        if rival:
            nexus_group(instrument, "other", "NXdetector")["saturation_value"] = 5
    with pytest.warns(UserWarning, match="several detectors" if rival == "other" else "2 frames"):
        inputs, _ = read_command("A.npy p.nxs")
    if rival != "other":
        np.testing.assert_array_equal(np.where(inputs.weights, inputs.b, 0), (FRAME * ~BAD).ravel())


@pytest.mark.parametrize("kind, fill", [("i2", -32767), ("u2", 65535), (">f4", 9.96921e36)])
def test_what_netcdf_never_wrote_is_no_measurement(kind, fill):
    stored = np.where(BAD, fill, 1.0 * FRAME).astype(kind)
    with h5py.File("p.nc", "w") as file, h5py.File("p.h5", "w") as plain:
        file["b"], plain["b"], file.attrs["_NCProperties"] = stored, stored, "version=2"
    assert_reads("A.npy p.nc", bad=BAD)
    assert_reads("A.npy p.h5", stored)


@pytest.mark.parametrize("head", ["", "b\n"])
@pytest.mark.parametrize("cell", ["", '""', "NA"])
@pytest.mark.parametrize("rows", [[0], [23], [0, 1, 5], [0, 23]])
def test_an_empty_cell_at_either_end_is_a_missing_value(head, cell, rows):
    np.save("w.npy", ~(bad := np.isin(range(24), rows)))
    lines = (f"{cell if gap else n}\n" for gap, n in zip(bad, FRAME.ravel(), strict=True))
    Path("b.csv").write_text(head + "".join(lines))
    assert_reads("A.npy b.csv --weights w.npy", FRAME.reshape(24, 1), bad)
