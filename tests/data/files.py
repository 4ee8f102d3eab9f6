"""Recordings as amplifiers and their programs write them, byte by byte from the formats' specifications."""

import struct

import numpy as np


def write_edf_plus_d(path, signal_uv, sfreq, starts_s, notes, names=("C3", "C4", "Cz")):
    """One-second records that begin at `starts_s`. `notes` are (onset, duration, text) on that wall clock."""
    kind, width = ("BDF", 3) if path.suffix == ".bdf" else ("EDF", 2)
    labels = [*names, f"{kind} Annotations"]

    def cells(size, *values):
        return "".join(f"{value:<{size}}" for value in values).encode()

    header = (b"\xffBIOSEMI" if width == 3 else cells(8, 0)) + cells(80, "X X X X", "Startdate X X X X")
    header += cells(8, "01.01.20", "00.00.00", 256 * (len(labels) + 1)) + cells(44, f"{kind}+D")
    header += cells(8, len(starts_s), 1) + cells(4, len(labels)) + cells(16, *labels)
    for size, value in [(80, ""), (8, "uV"), (8, -3276.8), (8, 3276.7), (8, -32768), (8, 32767), (80, "")]:
        header += cells(size, *[value] * len(labels))
    records = [header + cells(8, *[sfreq] * len(names), 60) + cells(32, *[""] * len(labels))]
    for number, start_s in enumerate(starts_s):
        samples = np.ascontiguousarray(np.round(10 * signal_uv[:, number * sfreq :][:, :sfreq]), "<i4")
        text = f"+{start_s}\x14\x14\0" + "".join(f"+{t}\x15{d}\x14{x}\x14\0" for t, d, x in notes[number : number + 1])
        records.append(samples.view("u1").reshape(-1, 4)[:, :width].tobytes() + text.encode().ljust(60 * width, b"\0"))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(b"".join(records))


def xdf_stream(name, kind, sfreq, stamps_s, values, channels=(), offset_s=0.0):
    """`values` are rows of numbers, or texts. `channels` are (label, type, unit); `offset_s` is the clock's lag."""
    is_text = isinstance(values[0], str)
    described = "".join(
        f"<channel><label>{a}</label><type>{b}</type><unit>{c}</unit></channel>" for a, b, c in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{1 if is_text else len(values[0])}</channel_count>"
        f"<nominal_srate>{sfreq}</nominal_srate><channel_format>{'string' if is_text else 'double64'}</channel_format>"
        f"<desc><channels>{described}</channels></desc></info>"
    )
    samples = b"".join(
        struct.pack("<Bd", 8, stamp_s - offset_s)
        + (bytes([1, len(value.encode())]) + value.encode() if is_text else np.asarray(value, "<f8").tobytes())
        for stamp_s, value in zip(stamps_s, values, strict=True)
    )
    offsets = [
        (4, struct.pack("<dd", time_s - offset_s, offset_s)) for time_s in np.linspace(stamps_s[0], stamps_s[0] + 40, 9)
    ]
    return [(2, header.encode()), (3, struct.pack("<BI", 4, len(values)) + samples), *offsets]


def write_xdf(path, *streams):
    chunks = [(1, b"<info><version>1.0</version></info>")]
    chunks += [(tag, struct.pack("<I", n) + body) for n, stream in enumerate(streams, 1) for tag, body in stream]
    path.write_bytes(b"XDF:" + b"".join(struct.pack("<BIH", 4, len(body) + 2, tag) + body for tag, body in chunks))


def write_openbci(path, signal_uv, stamps_s, markers):
    """As version 6 of the GUI writes a Cyton's eight channels."""
    columns = ["Sample Index", *(f"EXG Channel {n}" for n in range(8)), *(f"Accel Channel {n}" for n in range(3))]
    columns += ["Not Used", "Digital Channel 0 (D11)", "Other", "Other", *(f"Analog Channel {n}" for n in range(3))]
    lines = ["%OpenBCI Raw EXG Data", "%Number of channels = 8", "%Sample Rate = 250 Hz", "%Board = OpenBCI_GUI$Board"]
    lines.append(", ".join([*columns, "Timestamp", "Marker Channel", "Timestamp (Formatted)"]))
    for n, (values, stamp_s) in enumerate(zip(signal_uv.T, stamps_s, strict=True)):
        cells = [n % 256.0, *values, *[n % 7.0] * 10, f"{stamp_s:.15E}", markers.get(n, 0.0), "2024-01-01 12:00:00.000"]
        lines.append(", ".join(map(str, cells)))
    path.write_text("\n".join(lines) + "\n")
