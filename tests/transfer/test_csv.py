import pytest

SHEET = "party,permission,object\nuser:zoë,read,article:7\ngroup:a b,write,folder:1\n"
EXPECTED = [("user:zoë", "read", "article:7"), ("group:a b", "write", "folder:1")]
HEADER = "party,permission,object,expires\n"


def added(acl):
    grants = [(r["party"], r["permission"], r["object"]) for r in acl.records("grant")]
    return [grant for grant in grants if grant[0] != "group:editors"]


@pytest.mark.parametrize(
    "content",
    [
        SHEET,
        SHEET.encode("utf-8-sig"),
        SHEET.encode("utf-16"),
        SHEET.encode("utf-16-be"),
        SHEET.replace(",", "\t").encode("utf-16"),
        SHEET.replace(",", ";"),
        "sep=;\n" + SHEET.replace(",", ";"),
        SHEET.replace(",", " , "),
        SHEET.replace(",", "\xa0,"),
        SHEET.replace("\n", "\r\n") + "\x1a",
        SHEET.replace("\n", "\r"),
        SHEET.replace("\n", ",,\n,,,,\n\n"),
        SHEET.rstrip(),
        SHEET + "\ufeff" + SHEET,
        '"Access; for\nthe newsroom",,\nAs of,today\n\n' + SHEET,
        '"OBJECT","Party","Permission"\n"article:7", "user:zoë","read"\n"folder:1","group:a b","write"',
        SHEET.replace("read", "READ")
        .replace("write", "Write")
        .replace("user:", "User: ")
        .replace("folder:", "Folder: "),
        "party,permission,object,expires\nuser:zoë,read,article:7,Never\ngroup:a b,write,folder:1,-",
        "User,Group,Permission,Object\nzoë,,read,article:7\n,group:a b,write,folder:1",
        "".join(f",{line}\n" for line in SHEET.splitlines()),
    ],
    ids=range(20),
)
def test_a_sheet_however_it_was_saved(acl, content):
    acl("import -", input=content)
    assert added(acl) == EXPECTED


def test_a_code_page_is_named_and_not_guessed(acl):
    assert "Line 2: The byte 0xEB is not UTF-8" in acl.error("import -", input=SHEET.encode("cp1252"))
    assert "Unknown encoding" in acl.error("import - --encoding klingon", input=SHEET)
    acl("import - --encoding cp1252", input=SHEET.encode("cp1252"))
    assert added(acl) == EXPECTED


@pytest.mark.parametrize("user", ["user:zoe\u0308", "user:a\tb", "user:a\xa0b", "user:a\nb"])
def test_a_name_that_only_looks_right_is_taken_only_verbatim(acl, user):
    content = f'Party ,permission,object\n"{user}",read,site\nuser:zz ,read,site'
    assert "pass --verbatim" in acl.error("import -", input=content)
    acl("import - --verbatim", input=content)
    assert [party for party, _, _ in added(acl)] == [user, "user:zz "]


def test_each_kind_of_sheet(acl_everywhere):
    acl = acl_everywhere
    acl("import -", input="member,group,expires\nuser:bob,group:editors,2090-01-01T01:00+01:00\nuser:eve,group:editors")
    acl("import -", input="party,role,object\nuser:bob,editor,site")
    acl("import -", input="party,action,effect\nrole:editor,article::publish,Grant\nuser:alice,article::delete,DENY")
    acl("import -", input="party,permission,object,effect\nuser:eve,write,article:7,deny")
    assert acl("who delete article:7").stdout == acl("who publish article:7").stdout == "user:bob\n"
    assert acl("who delete article:8").stdout == "user:bob\nuser:eve\n"
    assert [record.get("expires") for record in acl.records("member")] == [None, "2090-01-01T00:00:00+00:00", None]


def test_a_dry_run_counts_and_changes_nothing(acl, tmp_path):
    (tmp_path / "grants.csv").write_text(SHEET + "group:editors,admin,folder:1", encoding="utf-8")
    before = acl.export()
    assert acl.json("import grants.csv --dry-run").items() >= {"rows": 3, "changes": 2, "dry_run": True}.items()
    assert "Row 2" in acl.error("import - --dry-run", input=HEADER + "user:a,read,folder:9")
    assert acl.export() == before
    assert acl("import grants.csv --actor hr").stdout == "Imported 3 rows, making 2 changes.\n"
    assert acl.json("history --party user:zoë")["history"][0]["actor"] == "hr"
    assert acl.json("import grants.csv")["changes"] == 0


@pytest.mark.parametrize(
    ("cell", "flags", "expected"),
    [
        ("2090-02-01 12:00Z", "--timezone Europe/Berlin", "2090-02-01T12:00:00+00:00"),
        ("2090-02-01", "--timezone UTC", "2090-02-01T00:00:00+00:00"),
        ("01/02/2090", "--timezone Europe/Berlin --date-format %d/%m/%Y", "2090-01-31T23:00:00+00:00"),
    ],
)
def test_times(acl, cell, flags, expected):
    acl(f"import - {flags}", input=f"{HEADER}user:a,read,site,{cell}")
    assert acl.records("grant")[-1]["expires"] == expected


def test_a_column_is_left_out_only_on_request(acl):
    content = 'party,Note,permission,object\nuser:a,"two\nlines",read,site\n,only a note,,'
    assert "--ignore-column 'note'" in acl.error("import -", input=content)
    acl("import - --ignore-column NOTE", input=content)
    assert added(acl) == [("user:a", "read", "site")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Title\n\n" + SHEET + "\nuser:a,raed,site", "Row 7: Permission 'raed' is not declared. Did you mean 'read'?"),
        (SHEET + "user:a,read,folder:9", "Row 4: 'folder:9' is an unknown object"),
        (SHEET + "bob,read,site", "Row 4: 'bob' is not a valid party"),
        (SHEET + "user:a,read", "Row 4: The column 'object' is empty"),
        (SHEET + "user:a,read,site,2020-01-01", "Row 4: '2020-01-01' is in a column that has no name"),
        (SHEET + '"user:a,read,site\nuser:b,read,site', "Row 4: A quote is not closed"),
        (SHEET + '"user:a,read,site\nuser:b",read,site', "Row 4: 'user:a,read,site\\nuser:b' has a line break"),
        ("user:a,read,site\n" + SHEET, "Row 1 looks like data"),
        (HEADER + "user:a,read,site,01/02/2090", "Row 2: Expected a time"),
        (HEADER + "user:a,read,site,46388", "Row 2: Expected a time"),
        (HEADER + "user:a,read,site,2090-02-01", "Row 2: The time '2090-02-01' has no zone"),
        ("party,permission,object,expiry\n", "Unknown column 'expiry'. Did you mean 'expires'?"),
        ("party,permission,object,Party\n", "The column 'party' is given twice"),
        ("party,permission\nuser:a,read", "Row 1: Expected the columns 'party,permission,object' or"),
        ("party,permission,object,effect\nuser:a,read,site,no", "Row 2: The effect must be 'grant' or 'deny'"),
        ("party,permission,object,effect\nuser:a,read,site,", "Row 2: The column 'effect' is empty"),
        ("group,member,effect\ngroup:a,user:a,deny", "Row 2: The effect must be 'grant'"),
        ("group,member\neditors,bob", "Row 2: 'bob' could be a user or a group"),
        ("group,permission,object\nEveryone,read,site", "Row 2: 'Everyone' could be a group's name or not"),
        ("user,permission,object\ngroup:a,read,site", "Row 2: 'group:a' is not a valid user"),
        ("user,group,permission,object\nann,desk,read,site", "Row 2: It names both a user and a group"),
        (HEADER + "user:a,read,site,\nuser:a,READ,site,2090-01-01T00:00Z", "row 2, which gives another expiry"),
        ("party,permission,object,effect\nuser:z,read,site,deny\nuser:z,read,site,grant", "row 2, which is a deny"),
        ("group,member\ngroup:a,group:b\ngroup:b,group:a", "Row 3: 'group:a' cannot be a member"),
        ("user:a,read,site", "neither an export nor a sheet with a header"),
        (SHEET + "x" * 2**21, "Line 4 is over the limit"),
        (SHEET + "user:\0,read,site", "Line 4 holds a NUL"),
        (SHEET.encode("utf-16")[:-1], "damaged or cut short"),
        (b"PK\x03\x04\x14\x00", "Save the sheet as CSV"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_mistake_names_its_row_and_nothing_is_imported(acl, content, message):
    before = acl.export()
    assert message in acl.error("import -", input=content)
    assert acl.export() == before


def test_a_mistake_after_many_rows_undoes_them_all(acl_everywhere):
    before = acl_everywhere.export()
    content = HEADER + "".join(f"user:{n},read,site\n" for n in range(5100)) + "user:a,read,folder:9"
    assert "Row 5102:" in acl_everywhere.error("import -", input=content)
    assert acl_everywhere.export() == before


def test_flags_for_the_other_kind_of_file(acl):
    assert "--replace is for an export" in acl.error("import - --replace", input=SHEET)
    assert "are for CSV files" in acl.error("import - --timezone UTC", input=acl.export())


def test_a_row_that_has_expired_erases_no_deny(acl):
    acl("deny user:alice read article:7")
    before = acl.export()
    error = acl.error("import -", input=f"{HEADER}user:alice,read,article:7,2020-01-31T17:00Z\n")
    assert "Row 2" in error and "already passed" in error
    assert acl.export() == before


def test_every_mistake_is_reported_in_one_run(acl):
    content = (
        "party,permission,object,expires,note\n"
        "user:a,raed,folder:9,soon\nuser:a,read,site\nbob,read,site\nrole:editr,read,site\nuser:a,read,folder:8\n"
        '"user:b,read,site'
    )
    heading, *lines = acl.error("import -", input=content).splitlines()
    assert heading.endswith("It has 8 mistakes:")
    expected = ["1: Unknown column", "2: Permission 'raed'", "2: Expected a time", "2: 'folder:9' is an unknown"]
    expected += ["4: 'bob'", "5: Role 'role:editr'", "6: 'folder:8'", "7: A quote is not closed"]
    assert [line[6 : 6 + len(start)] for line, start in zip(lines, expected, strict=True)] == expected


def test_bare_names_and_any_letter_case_in_each_kind_of_sheet(acl):
    acl("import -", input="User,Group\nbob,editors")
    acl("import -", input="User,Role,Object\nbob,Editor,SITE")
    acl("import -", input="Party,Action\nRole: EDITOR,Article::Publish\nEveryone,View Statistics")
    assert acl("who publish article:7").stdout == "user:bob\n"
    acl("check anonymous 'view statistics'")


def test_letter_case_decides_where_two_names_fit(acl):
    acl("define-access-type Read comment")
    assert "'READ' is not declared" in acl.error("import -", input=HEADER + "user:a,READ,site")
    acl("import -", input=HEADER + "user:a,Read,site\nuser:b,read,site")
    assert added(acl) == [("user:a", "Read", "site"), ("user:b", "read", "site")]


def test_a_row_that_ends_a_temporary_deny_sooner_is_warned_of(acl):
    acl("deny user:alice read folder:1 --expires 2091-01-01T00:00Z")
    content = "party,permission,object,effect,expires\nuser:alice,read,folder:1,deny,2090-01-01T00:00Z"
    assert "this replaces a deny until 2091-01-01" in acl("import -", input=content).stderr


def test_a_dry_run_lists_the_changes_and_marks_those_that_lift_a_deny(acl):
    for user in ("zed", "yan"):
        acl(f"deny user:{user} read folder:1")
    content = (
        "party,permission,object,effect,expires\n"
        "user:zed,read,folder:1,grant\nuser:yan,read,folder:1,deny,2090-01-01T00:00Z\nuser:Alice,read,site,grant"
    )
    result = acl("import - --dry-run", input=content)
    assert result.stdout.splitlines()[:3] == [
        "Grant read on folder:1 to user:zed, in place of a permanent deny. LIFTS A DENY.",
        "Deny read on folder:1 to user:yan until 2090-01-01 00:00 UTC, in place of a permanent deny. LIFTS A DENY.",
        "Grant read on site to user:Alice.",
    ]
    assert "Did you mean 'user:alice'?" in result.stderr
    assert len(acl.records("deny")) == 2
