"""Small files laid out as acquisition programs write them, for formats that no library writes."""

import json
import struct

import numpy as np
import tifffile


def ramp(*shape):
    """Pixels that all differ, so that any mixing of axes shows."""
    return np.arange(np.prod(shape), dtype="<u2").reshape(shape)


def _append_pages(content, planes, link=4):
    """Adds a page for each (pixels, tags) to a classic TIFF's bytes. Returns each directory's and pixels' offset."""
    places = []
    for pixels, tags in planes:
        text, at = json.dumps(tags).encode() + b" " * 8, len(content)
        height, width = pixels.shape
        start = at + 2 + 12 * 9 + 4
        numbers = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: start, 278: height, 279: pixels.nbytes}
        entries = [struct.pack("<HHII", code, 4, 1, value) for code, value in numbers.items()]
        entries.append(struct.pack("<HHII", 51123, 2, len(text), start + pixels.nbytes))
        struct.pack_into("<I", content, link, at)
        content += struct.pack("<H", 9) + b"".join(entries) + bytes(4) + pixels.tobytes() + text
        link = start - 4
        places.append((at, start, len(text)))
    return places


def write_mm_stack(path, summary, planes, index=True):
    """`planes` holds pixels by channel, slice, frame and position. Without `index`, the file was never closed."""
    text = json.dumps(summary).encode()
    content = bytearray(b"II*\0" + struct.pack("<9I", 0, 54773648, 0, 0, 0, 0, 0, 2355492, len(text)) + text)
    keys = ("ChannelIndex", "SliceIndex", "FrameIndex", "PositionIndex")
    tags = [
        dict(zip(keys, at, strict=True))
        | {"PixelSizeUm": 0.1, "XPositionUm": 100.0 * at[3], "YPositionUm": -5.0, "Objective-Label": "Apo 60x/1.20"}
        for at in planes
    ]
    places = _append_pages(content, zip(planes.values(), tags, strict=True))
    if index:
        struct.pack_into("<I", content, 12, len(content))
        content += struct.pack("<II", 3453623, len(places))
        content += b"".join(struct.pack("<5I", *at, place[0]) for at, place in zip(planes, places, strict=True))
    path.write_bytes(content)
    return path


def write_ndtiff(folder, planes):
    """`planes` is a list of (axes, pixels)."""
    name, summary = "a_NDTiffStack.tif", json.dumps({"PixelSize_um": 0.2}).encode()
    content = bytearray(b"II*\0" + struct.pack("<6I", 0, 483729, 3, 3, 2355492, len(summary)) + summary)
    tagged = [(pixels, {"ZPosition_um_Intended": 0.5 * axes.get("z", 0)}) for axes, pixels in planes]
    index = b""
    for (axes, pixels), (_, start, length) in zip(planes, _append_pages(content, tagged), strict=True):
        for text in (json.dumps(axes).encode(), name.encode()):
            index += struct.pack("<I", len(text)) + text
        index += struct.pack("<8I", start, *pixels.shape[::-1], 1, 0, start + pixels.nbytes, length, 0)
    (folder / name).write_bytes(content)
    (folder / "NDTiff.index").write_bytes(index)
    return folder / name


def write_scanimage(path, pages, settings):
    software = "\n".join(f"SI.{key} = {value}" for key, value in settings.items())
    with tifffile.TiffWriter(path, bigtiff=True) as writer:
        for page in pages:
            writer.write(page, software=software, metadata=None)
    return path


def write_meta_series(path, planes, properties=None, depths=None):
    """A MetaMorph TIFF of one plane or several, each a second after the last."""
    planes = planes.reshape(-1, *planes.shape[-2:])
    with tifffile.TiffWriter(path) as writer:
        for at, plane in enumerate(planes):
            values = {"spatial-calibration-x": 0.2, "spatial-calibration-y": 0.2, "spatial-calibration-units": "um"}
            values |= {"z-position": depths[at] if depths else 50.0} | (properties or {})
            lines = [
                f'<prop id="{key}" type="{"string" if isinstance(value, str) else "float"}" value="{value}"/>'
                for key, value in values.items()
            ]
            lines.append('<prop id="spatial-calibration-state" type="bool" value="on"/>')
            lines.append(f'<prop id="acquisition-time-local" type="time" value="20240101 10:00:{at:02}.000"/>')
            text = f"<MetaData><PlaneInfo>{''.join(lines)}</PlaneInfo></MetaData>"
            writer.write(plane, description=text, software="MetaSeries", metadata=None)
    return path


def write_lsm(path, planes, **fields):
    """Each of the 8-bit planes is followed by its thumbnail. `fields` are those of CZ_LSMINFO."""
    info = np.zeros(1, tifffile.TIFF.CZ_LSMINFO)
    values = {"MagicNumber": 67127628, "StructureSize": info.nbytes, "DataType": 1}
    values |= {f"Dimension{name}": 1 for name in ("Z", "Channels", "Time")} | {f"VoxelSize{a}": 1e-7 for a in "XYZ"}
    for key, value in (values | {"DimensionY": planes.shape[1], "DimensionX": planes.shape[2]} | fields).items():
        info[key] = value
    with tifffile.TiffWriter(path) as writer:
        for at, plane in enumerate(planes):
            writer.write(plane, metadata=None, extratags=[(34412, 1, info.nbytes, info.tobytes(), True)] * (at == 0))
            writer.write(np.zeros((3, 4, 4), "u1"), subfiletype=1, photometric="rgb", planarconfig=2, metadata=None)
    return path


def write_lif(path, pixels, axes, settings="", planned=None):
    """One 16-bit series with steps of 0.1 µm and 2 s. `planned` is the shape in its header."""
    identifiers, shape = {"X": 1, "Y": 2, "Z": 3, "T": 4, "M": 10}, planned or pixels.shape
    dimensions = "".join(
        f'<DimensionDescription DimID="{identifiers[axis]}" NumberOfElements="{size}" Origin="0" BitInc="0" '
        f'Length="{(size - 1) * (2 if axis == "T" else 1e-7)}" Unit="{"s" if axis == "T" else "m"}" '
        f'BytesInc="{stride}"/>'
        for axis, size, stride in list(zip(axes, shape, pixels.strides, strict=True))[::-1]
        if axis != "C"
    )
    count, stride = (shape[axes.index("C")], pixels.strides[axes.index("C")]) if "C" in axes else (1, 0)
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" Min="0" Max="65535" Unit="" LUTName="{name}" '
        f'NameOfMeasuredQuantity="" IsLUTInverted="0" BytesInc="{at * stride}" BitInc="0"/>'
        for at, name in enumerate(("Green", "Red")[:count])
    )
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Data/>'
        '<Children><Element Name="cell"><Data><Image>'
        f"<ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
        f'<Attachment Name="HardwareSetting">{settings}</Attachment></Image></Data>'
        f'<Memory Size="{pixels.nbytes}" MemoryBlockID="MemBlock_1"/></Element></Children></Element>'
        "</LMSDataContainerHeader>"
    ).encode("utf-16-le")
    name = "MemBlock_1".encode("utf-16-le")
    content = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    content += struct.pack("<IIBQBI", 0x70, len(name) + 14, 0x2A, pixels.nbytes, 0x2A, len(name) // 2) + name
    path.write_bytes(content + pixels.tobytes())
    return path


def _nikon_variant(name, value):
    """Nikon's binary tree of named values."""
    label = (name + "\0").encode("utf-16-le")
    kind = {bool: 1, int: 2, float: 6, str: 8, dict: 11}[type(value)]
    head = struct.pack("<BB", kind, len(label) // 2) + label
    if kind == 11:
        body = b"".join(_nikon_variant(*item) for item in value.items())
        return head + struct.pack("<IQ", len(value), len(head) + 12 + len(body)) + body + bytes(8 * len(value))
    return head + ((value + "\0").encode("utf-16-le") if kind == 8 else struct.pack("<" + " ?i   d"[kind], value))


def write_nd2(path, frames, loops, planes, description=""):
    """`frames` are CYX, `loops` the lengths of T, P and Z from the outside in, and `planes` describe the channels."""
    _, channels, height, width = frames.shape
    experiment = {}
    for axis, count in reversed(loops.items()):
        points = {
            f"i{at:010}": {"dPosX": 10.0 * at, "dPosY": 50.0, "dPosZ": 0.0, "dPFSOffset": 0.0, "dPosName": f"well {at}"}
            for at in range(count)
        }
        kind, parameters = {
            "T": (1, {"dStart": 0.0, "dPeriod": 150.0, "dDuration": 0.0}),
            "P": (2, {"bUseZ": False, "bRelativeXY": False, "Points": points}),
            "Z": (
                4,
                {
                    "dZLow": 0.0,
                    "dZHigh": 0.3 * (count - 1),
                    "dZStep": 0.3,
                    "dZHome": 0.0,
                    "iType": 2,
                    "bZInverted": False,
                },
            ),
        }[axis]
        inner = {"ppNextLevelEx": {"i0000000000": experiment}} if experiment else {}
        experiment = {"eType": kind, "uLoopPars": {"uiCount": count, **parameters}, **inner}
    attributes = {"uiWidth": width, "uiWidthBytes": 2 * width * channels, "uiHeight": height, "uiComp": channels}
    attributes |= {"uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": len(frames), "eCompression": 2}
    attributes |= {"uiTileWidth": width, "uiTileHeight": height, "dCompressionParam": 0.0, "ePixelType": 1}
    attributes |= {"uiVirtualComponents": channels}
    picture = {"dCalibration": 0.1, "dAspect": 1.0, "bCalibrated": True, "dObjectiveNA": 1.4, "dRefractIndex1": 1.515}
    picture["sPicturePlanes"] = {
        "uiCount": len(planes),
        "sPlaneNew": {f"a{at}": each for at, each in enumerate(planes)},
    }
    chunks = {
        "ImageAttributesLV!": _nikon_variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _nikon_variant("SLxPictureMetadata", picture),
        "ImageTextInfoLV!": _nikon_variant("SLxImageTextInfo", {"TextInfoItem_5": description}),
    } | ({"ImageMetadataLV!": _nikon_variant("SLxExperiment", experiment)} if loops else {})
    chunks |= {f"ImageDataSeq|{at}!": bytes(8) + np.moveaxis(each, 0, -1).tobytes() for at, each in enumerate(frames)}

    def chunk(name, data, room=4072):
        return struct.pack("<IIQ", 0x0ABECEDA, room, len(data)) + name.encode().ljust(room, b"\0") + data

    content, table = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0"), 32), b""
    for name, data in chunks.items():
        table += name.encode() + struct.pack("<QQ", len(content), len(data))
        content += chunk(name, data)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", table))
    return path


def nd2_channel(name, excitation, emission, modality=0x1, components=1):
    def spectrum(wavelength):
        return {"uiCount": 1, "pPoint": {"Point0": {"eType": 4, "dWavelength": float(wavelength), "dTValue": 0.0}}}

    light = {"m_ExcitationSpectrum": spectrum(excitation), "m_EmissionSpectrum": spectrum(emission)}
    return {
        "sDescription": name,
        "uiCompCount": components,
        "uiModalityMask": modality,
        "uiColor": 0x00FF00,
        "pFluorescentProbe": {"m_sName": name},
        "pFilterPath": {"m_uiCount": 1, "m_pFilter": {"i0000000000": light}},
    }
