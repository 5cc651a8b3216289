"""The three formats of workbook read alike."""

import datetime
import io
import zipfile
from math import inf

import openpyxl
import pytest
import xlwt

import altjax as aj

FORMATS = {"percent": "0%", "time": "[h]:mm", "date": "yyyy-mm-dd hh:mm"}
EPOCH = datetime.datetime(1899, 12, 30)


def parts(cell):
    """A cell is a value, or a value with the name of its format."""
    return cell if isinstance(cell, tuple) else (cell, None)


def xlsx(rows, merged=None):
    book = openpyxl.Workbook()
    for r, row in enumerate(rows, 1):
        for c, (value, style) in enumerate(map(parts, row), 1):
            book.active.cell(r, c, value).number_format = FORMATS.get(style, "General")
    if merged:
        book.active.merge_cells(None, merged[0] + 1, merged[1] + 1, merged[0] + 2, merged[1] + 1)
    book.active["XFD9000"].number_format = "0.0"
    book.save(content := io.BytesIO())
    return content.getvalue()


def xls(rows, merged=None):
    sheet = (book := xlwt.Workbook()).add_sheet("Sheet")
    for r, row in enumerate(rows):
        for c, (value, style) in enumerate(map(parts, row)):
            value = xlwt.Formula(value[1:]) if str(value)[0] == "=" else value
            if (r, c) == merged:
                sheet.write_merge(r, r + 1, c, c, value)
            elif value is not None:
                sheet.write(r, c, value, xlwt.easyxf(num_format_str=FORMATS.get(style, "General")))
    book.save(content := io.BytesIO())
    return content.getvalue()


def ods(rows, merged=None):
    def cell(place, value, style):
        span = ' t:number-rows-spanned="2"' * (place == merged)
        if value is None or str(value)[0] == "=":
            return "<t:table-cell/>" if value is None else f'<t:table-cell t:formula="of:{value}"/>'
        if isinstance(value, str):
            return f'<t:table-cell o:value-type="string"{span}><x:p>{value}</x:p></t:table-cell>'
        typed = {
            None: f'"float" o:value="{value}"',
            "percent": f'"percentage" o:value="{value}"',
            "time": f'"time" o:time-value="PT{24 * value:.0f}H00M00S"',
            "date": f'"date" o:date-value="{(EPOCH + datetime.timedelta(value)).isoformat()}"',
        }
        return f"<t:table-cell o:value-type={typed[style]}{span}/>"

    far = '<t:table-cell t:number-columns-repeated="16000"/></t:table-row>'
    body = "".join(
        "<t:table-row>" + "".join(cell((r, c), *parts(own)) for c, own in enumerate(row)) + far
        for r, row in enumerate(rows)
    )
    spaces = " ".join(
        f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for short, name in (("o", "office"), ("t", "table"), ("x", "text"))
    )
    body += f'<t:table-row t:number-rows-repeated="1000000">{far}'
    table = f'<o:spreadsheet><t:table t:name="Sheet">{body}</t:table></o:spreadsheet>'
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(
            "content.xml", f"<o:document-content {spaces}>{table}</o:document-content>"
        )
    return content.getvalue()


each_format = pytest.mark.parametrize("book", [xlsx, xls, ods])


@each_format
def test_a_merged_cell_holds_its_value_throughout(opened, book):
    content = book([["lower", "upper"], [168, 500], [100, None], [500, None]], merged=(1, 1))
    assert opened(content) == ([(168, 500, 1), (100, 500, 1), (500, inf, 1)], "")
    assert "test.csv, sheet 'Sheet': rows 2 to 4" in repr(opened.data)
    assert opened(book([["time"], [5], [None], [6]], merged=(1, 0)))[0] == [(5, 5, 1), (6, 6, 1)]


@each_format
def test_formats_of_cells(opened, book):
    rows, warned = opened(
        book([["time", "stress"], [(2.5, "time"), (0.85, "percent")]]), time_unit="h"
    )
    assert (rows, opened.data.stress.tolist()) == ([(60, 60, 1)], [0.85])
    assert "percentage in row 2" in warned
    dated = book([["a", "b"], [(45000.25, "date"), (45001.5, "date")]])
    assert opened(dated, start="a", end="b", time_unit="h") == ([(30, 30, 1)], "")
    with pytest.raises(aj.InputError, match="Turn dates"):
        opened(dated, time="b")


@each_format
def test_a_formula_without_a_value_is_no_blank(opened, book):
    content = book([["lower", "upper"], [1, "=A3"], [2, 3]])
    if book is xls:  # which stores it as the empty text that a formula may truly give
        assert "formula in row 2" in opened(content)[1]
    else:
        with pytest.raises(aj.InputError, match=r"row 2 .* not saved"):
            opened(content)


@each_format
def test_a_damaged_workbook(opened, book):
    whole = book([["time"], *([own] for own in range(1, 400))])
    middle = len(whole) // 2
    for content in whole[:middle], whole[:60] + whole[middle:]:
        with pytest.raises(aj.InputError, match="damaged"):
            opened(content)


def test_an_error_in_a_cell_is_no_blank(opened):
    with pytest.raises(aj.InputError, match=r"#DIV/0!.* row 2"):
        opened(xlsx([["lower", "upper"], [1, "#DIV/0!"]]))
