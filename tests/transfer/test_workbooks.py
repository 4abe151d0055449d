import io
import sys
import zipfile
from datetime import datetime

import openpyxl
import pytest

HEADER = ["User", "Permission", "Object", "Expires"]


def saved(*rows, change=lambda sheet: None):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    change(book.active)
    book.save(file)
    return file.getvalue()


def added(acl):
    return {r["party"]: r.get("expires") for r in acl.records("grant") if r["party"] != "group:editors"}


def test_numbers_dates_and_merged_cells_are_read_as_they_are_shown(acl):
    def change(sheet):
        sheet.merge_cells("A1:D1")
        sheet.merge_cells("D4:D5")
        sheet["A5"].number_format = "000"
        sheet.parent.create_sheet("Empty")

    rows = [[42.0, "Read", "folder:1", datetime(2090, 2, 1)], [7, "read", "folder:1"], [" zoë ", "read", "site", "-"]]
    content = saved(["Access"], [], HEADER, *rows, change=change)
    acl("import - --timezone Europe/Berlin --date-format %d/%m/%Y", input=content)
    then = "2090-01-31T23:00:00+00:00"
    assert added(acl) == {"user:42": then, "user:007": then, "user:zoë": None}


def test_cells_that_cannot_be_trusted_are_mistakes(acl):
    rows = [["ann", "read", "site", "=TODAY()+7"], ["#N/A", "read", "site"], [12345678901234567, "read", "site"]]
    error = acl.error("import -", input=saved(HEADER, *rows))
    for words in ("Row 2: The column 'expires' holds a formula", "Row 3: The column 'user' holds the error", "digits"):
        assert words in error
    assert added(acl) == {}


def test_one_of_several_sheets_must_be_chosen(acl):
    def second(sheet):
        other = sheet.parent.create_sheet("Next year")
        other.append(HEADER)
        other.append(["ben", "read", "site"])

    content = saved(HEADER, ["ann", "read", "site"], change=second)
    assert "'Sheet', 'Next year'. Choose one with --sheet" in acl.error("import -", input=content)
    assert "Did you mean 'Next year'?" in acl.error("import - --sheet 'next year'", input=content)
    acl("import - --sheet 'Next year'", input=content)
    assert added(acl) == {"user:ben": None}


@pytest.mark.parametrize(("size", "words"), [(10, "is damaged"), (101 * 2**20, "unpacks to over 100 MB")])
def test_a_bad_workbook(acl, size, words):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/workbook.xml", bytes(size))
    assert words in acl.error("import -", input=file.getvalue())


def test_without_the_extra_it_says_what_to_install(acl, monkeypatch):
    content = saved(HEADER)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    assert "pip install openpyxl defusedxml" in acl.error("import -", input=content)
