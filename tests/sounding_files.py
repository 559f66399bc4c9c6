"""One sounding, written in each format.

Rows are (depth in m, qc, fs, u2 in MPa), with None for a gap.
"""

import io

ROWS = [
    (0.5, 1.25, 0.012, 0.05),
    (0.52, None, 0.013, 0.06),
    (0.54, 12.5, None, 0.075),
    (0.56, 1.1, 0.02, -0.01),
]
NAME, X, Y, GROUND = "Sø 1", 155012.5, 463020.25, -1.5


def _cells(row, void, scales=(1, 1, 1, 1)):
    return [
        void if each is None else f"{each * scale:.10g}"
        for each, scale in zip(row, scales, strict=True)
    ]


def gef(rows, name=NAME, x=X, y=Y, ground=GROUND):
    header = f"""#GEFID= 1, 1, 0
#TESTID= {name}
#COLUMN= 4
#COLUMNINFO= 1, m, length, 1
#COLUMNINFO= 2, MPa, cone, 2
#COLUMNINFO= 3, kPa, sleeve, local, 3
#COLUMNINFO= 4, Mpa, water, 6
#COLUMNVOID= 2, 9999.000
#COLUMNVOID= 3, 9999
#COLUMNVOID= 4, 9.999e3
#COLUMNSEPARATOR= ;
#RECORDSEPARATOR= !
#XYID= 31000, {x}, {y}
#ZID= 31000, {ground}
#MEASUREMENTVAR= 3, 0.8, -, area ratio
#MEASUREMENTVAR= 13, 0.0, m, pre-drilled
#EOH=
"""
    return header + "".join(
        ";".join(_cells(row, "9.9990e+003", (1, 1, 1000, 1))) + ";!\n" for row in rows
    )


def bro(rows):
    blocks = []
    for row in rows:
        cells = ["-999999"] * 25
        cells[0], cells[3], cells[18], cells[22] = _cells(row, "-999999")
        blocks.append(",".join(cells) + ";")
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<a:document xmlns:a="urn:a" xmlns:b="urn:b"><a:CPT_O><b:broId>{NAME}</b:broId>
<a:standardizedLocation><b:pos>52.1 5.3</b:pos></a:standardizedLocation>
<a:deliveredLocation><b:location srsName="EPSG::28992"><b:pos>{X} {Y}</b:pos></b:location>
</a:deliveredLocation>
<a:deliveredVerticalPosition><b:offset>{GROUND}</b:offset></a:deliveredVerticalPosition>
<a:conePenetrometerSurvey><b:coneSurfaceQuotient>0.8</b:coneSurfaceQuotient>
<b:disResult><b:values>1,2,3,4,5;</b:values></b:disResult>
<b:cptResult><b:values>{"".join(blocks)}</b:values></b:cptResult>
</a:conePenetrometerSurvey></a:CPT_O></a:document>
"""


def quoted(rows):
    return "".join(",".join(f'"{cell}"' for cell in row) + "\n" for row in rows)


def ags4(rows):
    return quoted(
        [
            ["GROUP", "LOCA"],
            ["HEADING", "LOCA_ID", "LOCA_NATE", "LOCA_NATN", "LOCA_GL"],
            ["UNIT", "", "m", "m", "m"],
            ["TYPE", "ID", "2DP", "2DP", "2DP"],
            ["DATA", NAME, X, Y, GROUND],
            [],
            ["GROUP", "SCPG"],
            ["HEADING", "LOCA_ID", "SCPG_CAR"],
            ["DATA", NAME, 0.8],
            [],
            ["GROUP", "SCPT"],
            ["HEADING", "LOCA_ID", "SCPT_DPTH", "SCPT_RES", "SCPT_FRES", "SCPT_PWP2"],
            ["UNIT", "", "m", "MN/m2", "kN/m2", "kN/m2"],
            *(["DATA", NAME, *_cells(row, "", (1, 1, 1000, 1000))] for row in rows),
        ]
    )


def ags3(rows):
    header = f""""**HOLE"
"*HOLE_ID","*?HOLE_NOTE","*HOLE_NATE",
"*HOLE_NATN","*HOLE_GL"
"<UNITS>","","m",
"m","m"
"{NAME}","a long, long","{X}","",""
"<CONT>"," note","","{Y}","{GROUND}"

"**STCN"
"*HOLE_ID","*STCN_DPTH","*STCN_RES","*STCN_FRES","*STCN_PWP2"
"<UNITS>","m","MN/m2","kN/m2","kN/m2"
"""
    return header + quoted([NAME, *_cells(row, "", (1, 1, 1000, 1000))] for row in rows)


def sgf(rows):
    lines = (
        "D={},QC={},FS={},U={},%123 ,F=13\n".format(*_cells(row, "", (1, 1, 1000, 1000)))
        for row in rows
    )
    header = f"$\nHA=1,HM=07,HK={NAME},HX={X},HY={Y},HZ={GROUND},MA=0,8,HO=0.00\nRN=,CA=0\n#\n"
    return header + "".join(lines) + "#$\n13:Depth unchanged\n$\nHM=35\n#\nAD=1,AG=2\n"


def table_rows(rows):
    preamble = [
        ["Cone test"],
        ["Name", NAME],
        ["Easting", X],
        ["Northing", Y],
        ["Ground level (m)", GROUND],
        [],
    ]
    headings = ["Depth (m)", "qc (MPa)", "fs (kPa)", "u2 (kPa)"]
    return [*preamble, headings, *(_cells(row, "", (1, 1, 1000, 1000)) for row in rows)]


def csv(rows, separator=",", decimal="."):
    return "".join(
        separator.join(str(cell).replace(".", decimal) for cell in row) + "\n"
        for row in table_rows(rows)
    )


def fixed_width(rows):
    lines = ["".join(f"{cell:>14}" for cell in row) for row in table_rows(rows)[6:]]
    return "\n".join(lines) + "\n"


def workbook(sheets):
    import openpyxl

    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


WRITERS = {"gef": gef, "bro": bro, "ags4": ags4, "ags3": ags3, "sgf": sgf, "csv": csv}
