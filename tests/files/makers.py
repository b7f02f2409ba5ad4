"""A file of each format, of 290 s live and 300 s real from START, with keV = 1 + 2 channel."""

import gzip
import io
import json
import struct
import zipfile
from datetime import UTC, datetime

import numpy as np

from daq.files import spectrum_bytes
from daq.spectrum import Calibration, Spectrum

START = datetime(2024, 3, 14, 10, 20, 30, tzinfo=UTC)
START_MS = int(1000 * START.timestamp())


def joined(counts, between="\n"):
    return between.join(map(str, counts))


def spe(counts):
    return (
        "$SPEC_ID:\nsample\n$DATE_MEA:\n03/14/2024 10:20:30\n$MEAS_TIM:\n290 300\n"
        f"$DATA:\n0 {len(counts) - 1}\n{joined(counts)}\n$MCA_CAL:\n3\n1 2 0 keV\n"
    ).encode()


def chn(counts):
    header = struct.pack("<hhh2sII", -1, 1, 1, b"30", 300 * 50, 290 * 50)
    header += b"14Mar2411020" + struct.pack("<HH", 0, len(counts))
    trailer = struct.pack("<hhfff", -102, 0, 1, 2, 0).ljust(512, b"\0")
    return header + np.array(counts, "<u4").tobytes() + trailer


def amptek(counts):
    return (
        "<<PMCA SPECTRUM>>\nGAIN - 5\nLIVE_TIME - 290.0\nREAL_TIME - 300.0\n"
        "START_TIME - 03/14/2024 10:20:30\n<<CALIBRATION>>\nLABEL - keV\n10 21\n100 201\n"
        f"<<DATA>>\n{joined(counts)}\n<<END>>\n<<DPP STATUS>>\nBoard Temp: 32°C\n"
        "<<DPP STATUS END>>\n"
    ).encode("cp1252")


def iec(counts, dates="14/03/24 10:20:30", terms=" 1.0E+00 2.0E+00", pairs=""):
    records = ["", f"  290.00  300.00  {len(counts)}", dates, terms]
    records += [""] * 6 + [pairs] + [""] * 47
    for first in range(0, len(counts), 5):
        records.append(f"{first:6d}" + "".join(f"{n:10d}" for n in counts[first : first + 5]))
    return "".join(f"A004{record}\r\n" for record in records).encode()


def n42_2006(counts):
    return f"""<?xml version="1.0"?>
<n42:N42InstrumentData><Measurement><Remark>Smith & Sons, < 5 cm</Remark>
<Spectrum><SourceType>Background</SourceType><ChannelData>1 2 3 4 5 6</ChannelData></Spectrum>
<Spectrum><StartTime>2024-03-14T11:20:30+01:00</StartTime>
<RealTime>PT5M</RealTime><LiveTime>PT4M50.0S</LiveTime>
<Calibration Type="Energy"><Equation><Coefficients>0 2</Coefficients></Equation></Calibration>
<ChannelData>{joined(counts, " ")}</ChannelData></Spectrum></Measurement></n42:N42InstrumentData>
""".encode()


def becqmoni(counts):
    points = "".join(f"<DataPoint>{count}</DataPoint>" for count in counts)
    return f"""<ResultDataFile><ResultData><StartTime>2024-03-14T10:20:30</StartTime>
<EnergySpectrum><EnergyCalibration><Coefficients><Coefficient>1</Coefficient>
<Coefficient>2</Coefficient></Coefficients></EnergyCalibration><LiveTime>290</LiveTime>
<MeasurementTime>300</MeasurementTime><Spectrum>{points}</Spectrum></EnergySpectrum>
</ResultData></ResultDataFile>""".encode()


def npes(counts):
    stored = {
        "spectrum": counts,
        "measurementTime": 300,
        "energyCalibration": {"coefficients": [1, 2]},
    }
    result = {"startTime": "2024-03-14T10:20:30Z", "energySpectrum": stored}
    return json.dumps({"data": [{"resultData": result}]}).encode()


def packed(counts):
    return np.array(counts, "<u4").tobytes()


def lsrm(counts):
    header = "SHIFR=Фон\r\nMEASBEGIN=14-03-24 10:20:30.0\r\nTLIVE=290.00\r\nTREAL=300.00\r\n"
    return f"{header}ENERGY=1,1,2,0,0\r\nSPECTR=".encode("cp1251") + packed(counts)


def quantum(counts):
    header = bytearray(1548)
    header[:74] = b"\x04\x00" + b"sample".ljust(72)
    days = (START.replace(tzinfo=None) - datetime(1899, 12, 30)).total_seconds() / 86_400
    struct.pack_into("<4d", header, 80, days, days, 300, 290)
    struct.pack_into("<4f4s", header, 424, 1, 2, 0, 0, b"keV ")
    struct.pack_into("<H", header, 1022, len(counts) - 1)
    return bytes(header) + packed(counts)


def radware(counts, order="<"):
    size = struct.pack(f"{order}I", 4 * len(counts))
    header = struct.pack(f"{order}I8s5I", 24, b"sample  ", len(counts), 1, 1, 1, 24)
    return header + size + np.array(counts, f"{order}f4").tobytes() + size


def spu(counts):
    start = b"March 14, 2024, 10:20:30"
    settings = bytes(5) + bytes([len(start)]) + start + bytes(260)
    times = struct.pack("<5I36x", 0xFFFFFF, 290, 0, 300, 0)
    return struct.pack("<I", len(counts)) + packed(counts) + settings + times


def atom_spectra(counts):
    lines = ["FORMAT: 3", "comment", START_MS + 300_000, 0, 0.0, 0.0, "sample", "", 300.0]
    return joined([*lines, len(counts), 1, 1.0, 2.0, *counts, ""]).encode()


def gammavision(counts):
    rows = (
        f"{at:6d}:" + "".join(f"    {count:.9E}" for count in counts[at : at + 4])
        for at in range(0, len(counts), 4)
    )
    return f"""ACQUISITION INFORMATION

Real Time:  300.000000
Live Time:  290.000000
Acquisition start date:  14-Mar-2024
Acquisition start time:  10:20:30
Number of channels:  {len(counts)}
Date Calibrated:  09-Jun-2011
Energy Fit:  1.000000E+000  2.000000E+000  0.000000E+000
FWHM Fit:  6.500000E+000  1.000000E-003  0.000000E+000

SPECTRUM

{joined(rows)}
""".encode()


def mpa(counts, adcs=1, scale="calunit=keV\ncaluse=1"):
    settings = (
        f"range={len(counts)}\nactive=1\ncaloff=1.0\ncalfact=2.0\n{scale}\n"
        "realtime=300.0\nlivetime=290.0\ncmline0=03/14/2024 10:20:30\n"
    )
    sections = [f"[ADC{adc + 1}]\n{settings}" for adc in range(adcs)]
    sections += [f"[DATA{adc},{len(counts)} ]\n{joined(counts)}\n" for adc in range(adcs)]
    return "".join(["mpafmt=asc\n", *sections]).encode()


def spectrogram(counts, intervals=1):
    total = (struct.pack("<I3f", 999, 1, 2, 0) + packed(counts)).hex(" ").upper()
    start = (START_MS + 11_644_473_600_000) * 10_000
    rows = [
        joined([start + number * 3_000_000_000, 300, *np.trim_zeros(counts, "b")], "\t")
        for number in range(1, intervals + 1)
    ]
    header = f"Spectrogram: sample\tTimestamp: {start}\tChannels: {len(counts)}"
    return joined([header, f"Spectrum: {total}", *rows, ""]).encode()


def lynx(counts):
    return f"""<mcadata xmlns="urn:example"><parameter value="-1" name="Energy cal. Offset"/>
<parameter value="2" name="Energy cal. Slope"/><spectrum start="Thu Mar 14 05:20:30 GMT-0500 2024"
elapsed_real="300" elapsed_live="290">{joined(counts, ", ")}</spectrum></mcadata>""".encode()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def cassy_xml(counts):
    def quantity(symbol, unit, values, more=""):
        listed = "".join(f"<value>{value}</value>" for value in values)
        inner = f"<symbol>{symbol}</symbol><unit>{unit}</unit><values>{listed}</values>"
        return f"<channels><channel{more}>{inner}</channel></channels>"

    channels = range(len(counts))
    quantities = [
        quantity("n", "", range(5), ' datetime="2024-03-14T11:20:30+01:00"'),
        quantity("N_A", "", counts),
        quantity("n_A", "", channels),
        quantity("E_A", "keV", [1 + 2 * channel for channel in channels]),
    ]
    run = f'<run mcamode="1" channelcount="{len(counts)}" elapsedtime="300"/>'
    return f"<cassylab>{run}<allchannels>{''.join(quantities)}</allchannels></cassylab>".encode()


def cassy(counts):
    return zipped({"data.xml": cassy_xml(counts)})


def plain_json(counts):
    header = {"start_time": START.isoformat(), "live_time": 290, "minutes": 5}
    return json.dumps(header | {"calibration": [1, 2], "data": counts}).encode()


def rows(counts):
    notes = [["Start", START.replace(tzinfo=None)], ["Live time", 290], ["Real time", 300], []]
    body = [[channel, 1 + 2 * channel, count] for channel, count in enumerate(counts)]
    return [*notes, ["Channel", "Energy (keV)", "Counts"], *body]


def table(counts):
    return "".join(f"{joined(row, ',')}\n" for row in rows(counts)).encode()


def ragged(counts):
    body = [f"{at / 10 if at < 40 else ''},{count},{at}" for at, count in enumerate(counts)]
    return joined(["Time t / s,Events N,Channel n", *body] * 2).encode()


def workbook(counts, *other_sheets):
    import openpyxl

    book, stream = openpyxl.Workbook(), io.BytesIO()
    for content in (*other_sheets, rows(counts)):
        sheet = book.create_sheet()
        for row in content:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def gzipped(counts):
    return gzip.compress(spe(counts), mtime=0)


def archive(counts):
    return zipped({"a.spe": spe(counts), "b.chn": chn(counts)})


def written(counts, suffix):
    scale = Calibration((-9.0, 2.0, 1e-4, 1e-7))
    return spectrum_bytes(Spectrum(np.array(counts), 290, 300, START, scale, "sample"), suffix)


def by_specutils(counts, kind):
    """The bytes of a format that SandiaSpecUtils writes."""
    import SpecUtils

    file, stream = SpecUtils.SpecFile(), io.BytesIO()
    spectrum = Spectrum(np.array(counts), 290, 300, START, Calibration((1.0, 2.0)))
    file.loadFromN42(io.BytesIO(spectrum_bytes(spectrum, "n42")))
    kind = getattr(SpecUtils.SaveSpectrumAsType, kind)
    file.writeToStream(stream, list(file.sampleNumbers()), list(file.detectorNames()), kind)
    return stream.getvalue()
