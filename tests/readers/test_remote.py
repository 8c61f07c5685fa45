"""SQL and S3 sources, against servers that the tests start on loopback."""

import os
import shutil
import socket
import sqlite3
import subprocess
import tempfile
from contextlib import closing
from datetime import date
from pathlib import Path

import pytest

from liftloop.errors import ConfigError, DataError, WaitingError
from liftloop.readers.locations import s3
from liftloop.readers.locations.database import _resolve_address, _without_secrets
from liftloop.readers.locations.once import fetching_once
from liftloop.readers.locations.sql_text import split_at_parameters
from liftloop.schemas.config import parse_config
from liftloop.schemas.config.url_secrets import without_origins
from tests.readers.bucket import s3_client
from tests.readers.reading import Folder

PASSWORD = "hunter2/p@ss word"
ROLES = {"unit": "id", "date": "day", "arm": "arm", "control": "c", "outcome": "y"}
ROWS = """
CREATE TABLE tests (id bigint, "Day" date, moment timestamptz, arm text, y numeric(9, 3));
INSERT INTO tests VALUES
    (1234567890123456789, '2026-01-05', '2026-01-05 12:00Z', 't', 1.234),
    (2, '2026-01-11', '2026-01-12 03:00Z', 'c', NULL),
    (3, '2026-01-12', '2026-01-12 05:00Z', 't', 3),
    (4, '2026-02-02', '2026-02-02 12:00Z', 'c', 4);
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def stored_bytes(folder):
    return b"".join(path.read_bytes() for path in (folder / "store").rglob("*") if path.is_file())


@pytest.fixture(scope="module")
def postgres_port():
    psycopg = pytest.importorskip("psycopg", reason="the sql extra is not installed")
    found = [
        *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"), reverse=True),
        shutil.which("initdb"),
    ]
    if not found[0]:
        pytest.skip("PostgreSQL is not installed")
    tools, port = Path(found[0]).resolve().parent, free_port()
    user = "nobody" if os.geteuid() == 0 else None  # PostgreSQL refuses to run as root.
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(tool, *arguments):
            command = [tools / tool, "-D", "data", *arguments]
            subprocess.run(
                command, cwd=folder, user=user, check=True, capture_output=True, timeout=120
            )

        run(
            "initdb",
            "-U",
            "analyst",
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            "-E",
            "UTF8",
            "--no-locale",
            "-N",
        )
        options = (
            f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories='' -c fsync=off"
        )
        run("pg_ctl", "start", "-w", "-l", "log", "-o", options)
        try:
            with psycopg.connect(
                host="127.0.0.1", port=port, user="analyst", password=PASSWORD, dbname="postgres"
            ) as db:
                db.execute(ROWS)
            yield port
        finally:
            run("pg_ctl", "stop", "-m", "immediate")


@pytest.fixture
def source(postgres_port, monkeypatch):
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    url = f"postgresql://analyst:${{DB_PASSWORD}}@127.0.0.1:{postgres_port}/postgres"
    return ROLES | {
        "url": url,
        "query": "SELECT * FROM tests WHERE arm NOT LIKE '%:x' -- all of them",
    }


def test_a_plain_query_fetches_only_the_rounds_rows(tmp_path, source):
    folder = Folder(tmp_path, experiments=source)
    assert folder.rows("2026-W02", "unit_id", "date", "outcome") == [
        ("1234567890123456789", date(2026, 1, 5), 1.234),
        ("2", date(2026, 1, 11), None),
    ]
    assert folder.ingest("2026-W02").slice.rows_in == 2
    assert [folder.ingest(week).has_later_rows for week in ("2026-W04", "2026-W07")] == [
        True,
        False,
    ]


@pytest.mark.parametrize(
    "keys",
    [
        {"date": "moment"},
        {
            "date": None,
            "query": "SELECT * FROM tests WHERE moment >= :start::date AND moment < :end;",
        },
        {
            "date": None,
            "query": "SELECT * FROM tests WHERE to_char(moment, 'IYYY-\"W\"IW') = :round",
        },
    ],
)
def test_weeks_are_the_projects_and_not_the_servers(tmp_path, source, keys):
    folder = Folder(tmp_path, "America/New_York", experiments=source | keys)
    assert [folder.rows(week, "arm") for week in ("2026-W02", "2026-W03", "2026-W04")] == [
        [("t",), ("c",)],
        [("t",)],
        [],
    ]


def test_a_query_cannot_write(tmp_path, source):
    query = "SELECT * FROM tests FOR UPDATE"
    with pytest.raises(ConfigError, match="read-only"):
        Folder(tmp_path, experiments=source | {"query": query, "date": None}).ingest("2026-W02")


def test_a_run_stores_and_prints_no_password(make_project, cli, source):
    keys = source | {"missing_outcome": "zero"}
    config = '[project]\nstart = "2026-W02"\n[experiments]\n' + "".join(
        f'{key} = "{keys[key]}"\n' for key in keys
    )
    folder = make_project(config).path
    done = cli("run", "--no-prefect", "--round", "2026-W02", "--project", folder)
    assert done.code == 0, done.err
    assert b"${DB_PASSWORD}" in stored_bytes(folder)
    assert b"hunter2" not in stored_bytes(folder) + (done.out + done.err).encode()


@pytest.mark.parametrize(
    ("url", "query", "error", "message"),
    [
        (
            "postgresql://analyst:hunter2@127.0.0.1:{port}/postgres",
            "SELECT 1",
            ConfigError,
            "authentication failed",
        ),
        (
            "postgresql://analyst:hunter2@127.0.0.1:{closed}/postgres",
            "SELECT 1",
            WaitingError,
            "cannot be reached",
        ),
        (
            "postgresql://analyst:p@hunter2@127.0.0.1:{port}/postgres",
            "SELECT 1",
            ConfigError,
            "%40",
        ),
        ("postgresql:/analyst:hunter2", "SELECT 1", ConfigError, "is not a URL"),
        (
            "nosuchdb://analyst:hunter2@127.0.0.1:{port}/x",
            "SELECT 1",
            ConfigError,
            "needs a database driver",
        ),
        ("", "SELECT 1", ConfigError, "DATABASE_URL, which is not set"),
        (None, "SELECT * FROM absent", ConfigError, '"absent" does not exist'),
        (None, "SELECT id, arm, y FROM tests", ConfigError, "no column 'day'"),
    ],
)
def test_failures_are_explained_without_the_password(
    tmp_path, source, postgres_port, monkeypatch, url, query, error, message
):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        if url is not None:
            monkeypatch.setenv(
                "DATABASE_URL", url.format(port=postgres_port, closed=closed.getsockname()[1])
            )
            source["url"] = "${DATABASE_URL}"
        with pytest.raises(error, match=message) as failure:
            Folder(tmp_path, experiments=source | {"query": query}).ingest("2026-W02")
    assert "hunter2" not in str(failure.value)
    assert failure.value.__suppress_context__ or failure.value.__context__ is None


def test_sqlite_with_dates_as_text(tmp_path):
    pytest.importorskip("sqlalchemy", reason="the sql extra is not installed")
    with closing(sqlite3.connect(tmp_path / "shop.db")) as db:
        db.executescript(ROWS)
    for query in ("SELECT * FROM tests", "SELECT * FROM tests WHERE day >= :start AND day < :end"):
        folder = Folder(tmp_path, experiments=ROLES | {"url": "sqlite:///shop.db", "query": query})
        assert folder.rows("2026-W03", "unit_id", "outcome") == [("3", 3)]


@pytest.fixture(scope="module")
def bucket():
    """Puts objects in a bucket of a local S3 server, at which the environment points."""
    with s3_client() as client:
        client.create_bucket(Bucket="logs")
        yield lambda key, rows: client.put_object(
            Bucket="logs", Key=key, Body=f"id,arm,y\n{rows}".encode()
        )


@pytest.mark.parametrize(
    ("path", "keys"),
    [
        ("a/{round}.csv", ["a/2026-W02.csv", "a/2026-W04.csv", "a/old/2026-W02.csv"]),
        (
            "b",
            [
                "b/day=2026-01-06/0.csv",
                "b/day=2026-01-21/0.csv",
                "b/_SUCCESS",
                "backup/day=2026-01-06/0.csv",
            ],
        ),
        (
            "c/**/*.csv",
            ["c/x/day=2026-01-06/0.csv", "c/day=2026-01-21/0.csv", "c/day=2026-01-06/notes.txt"],
        ),
    ],
)
def test_s3_downloads_only_the_rounds_objects_and_only_once(
    tmp_path, bucket, monkeypatch, path, keys
):
    for key in keys:
        bucket(key, "007,t,1")
    downloads, copy_to = [], s3.S3Object.copy_to
    monkeypatch.setattr(
        s3.S3Object,
        "copy_to",
        lambda self, target: downloads.append(self.key) or copy_to(self, target),
    )
    roles = ROLES | ({"date": None} if "{round}" in path else {})
    folder = Folder(tmp_path, experiments=roles | {"path": f"s3://logs/{path}"})
    assert folder.ingest("2026-W02").has_later_rows
    assert folder.rows("2026-W02", "unit_id", "file") == [("007", f"s3://logs/{keys[0]}")]
    assert downloads == keys[:1]
    bucket(keys[0], "007,t,2")
    assert folder.rows("2026-W02", "outcome") == [(2,)]
    assert b"hunter2" not in stored_bytes(tmp_path)


def test_s3_failures(tmp_path, bucket, monkeypatch):
    def ingest(path):
        return Folder(tmp_path, experiments=ROLES | {"path": path}).ingest("2026-W02")

    assert ingest("s3://logs/absent.csv").paths == frozenset()
    with pytest.raises(ConfigError, match="NoSuchBucket"):
        ingest("s3://absent/t.csv")
    bucket("t.csv", "1,t,1")
    (listed,) = s3.find_objects("s3://logs/t.csv")
    bucket("t.csv", "1,t,2")
    with pytest.raises(WaitingError, match="replaced"):
        listed.copy_to(tmp_path / "copy")
    with socket.socket() as closed, pytest.raises(WaitingError, match="cannot be reached"):
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        ingest("s3://logs/t.csv")


@pytest.mark.parametrize("path", ["lake/t", "lake/**/*.csv", "lake/t/part*", "lake/t/p=1/*.csv"])
def test_an_s3_glob_into_a_delta_table_is_refused(bucket, path):
    for key in ("t/_delta_log/0.json", "t/part-0.csv", "t/p=1/0.csv", "u.csv"):
        bucket(f"lake/{key}", "1,t,1")
    with pytest.raises(DataError, match="s3://logs/lake/t/ is a Delta"):
        s3.find_objects(f"s3://logs/{path}")
    assert len(s3.find_objects("s3://logs/lake/*.csv")) == 1


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * FROM tests -- WHERE day >= :start",
        "SELECT * /* it's /* not */ from :start */ FROM tests; -- nor :end\n",
        "SELECT *, 'at :start' AS \"to :end\", $a$ :round $a$, E'\\' :end' FROM tests ;;",
    ],
)
def test_comments_and_strings_hold_no_parameters(tmp_path, source, query):
    folder = Folder(tmp_path, experiments=source | {"query": query})
    assert folder.ingest("2026-W02").slice.rows_in == 2
    undated = Folder(tmp_path, experiments=source | {"query": query, "date": None})
    assert [len(undated.rows(week, "arm")) for week in ("2026-W02", "2026-W03")] == [4, 0]


def test_parameters_are_found_past_other_dialects_strings():
    query = "SELECT 'it\\'s :end', `:end` # :end\nFROM t WHERE day >= :start AND a = '--;'; # done"
    assert split_at_parameters(query)[1:] == ["start", " AND a = '--;'"]


def test_sql_ids_and_arms_equal_their_text(tmp_path, source):
    identifier = "0a1b2c3d-0000-4000-8000-00000000abcd"
    query = f"""SELECT '{identifier}'::uuid AS id, arm, 1 AS y
        FROM (VALUES (1.00), (1.125), (0.000000000)) AS arms (arm)"""
    folder = Folder(tmp_path, experiments=source | {"query": query, "date": None})
    assert folder.rows("2026-W02", "unit_id", "arm") == [
        (identifier, arm) for arm in ("1", "1.125", "0")
    ]


@pytest.mark.parametrize("condition", ["", "WHERE at >= :start AND at < :end"])
def test_a_sources_zone_decides_which_rows_are_fetched(tmp_path, source, condition):
    query = f"SELECT * FROM (SELECT *, moment AT TIME ZONE 'UTC' AS at FROM tests) t {condition}"
    keys = {"query": query, "date": "at", "timezone": "UTC"}
    folder = Folder(tmp_path, "America/New_York", experiments=source | keys)
    assert [len(folder.rows(week, "arm")) for week in ("2026-W02", "2026-W03")] == [2, 1]


def test_a_lower_case_date_column_is_not_quoted(tmp_path, source):
    sa = pytest.importorskip("sqlalchemy")
    statements = []

    def record(connection, cursor, statement, *rest):
        statements.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", record)
    try:
        Folder(tmp_path, experiments=source | {"date": "moment"}).ingest("2026-W02")
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", record)
    assert "moment >= " in statements[-1]


def test_a_statement_timeout_is_data_that_has_not_arrived(tmp_path, source):
    keys = {
        "url": source["url"] + "?options=-cstatement_timeout%3D300",
        "query": "SELECT * FROM tests, pg_sleep(10)",
    }
    with pytest.raises(WaitingError, match="statement timeout"):
        Folder(tmp_path, experiments=source | keys).ingest("2026-W02")


def test_a_database_file_is_relative_to_the_project(tmp_path):
    pytest.importorskip("sqlalchemy", reason="the sql extra is not installed")

    def database(url):
        return _resolve_address(url, "[events]", tmp_path).url.database

    (tmp_path / "shop.db").touch()
    assert database("duckdb:///shop.db") == str(tmp_path / "shop.db")
    assert database("sqlite:///file:shop.db?uri=true") == (tmp_path / "shop.db").as_uri()
    assert database("duckdb:///:memory:") == ":memory:"
    with pytest.raises(WaitingError, match="does not exist"):
        database("duckdb:///absent.db")


def test_one_command_asks_the_database_nothing_twice(tmp_path, source):
    sa = pytest.importorskip("sqlalchemy")
    statements = []

    def record(connection, cursor, statement, parameters, *rest):
        if "FROM tests" in statement:
            statements.append((statement, str(parameters)))

    folder = Folder(tmp_path, experiments=source)
    weeks = ("2026-W02", "2026-W03", "2026-W04") * 2
    sa.event.listen(sa.Engine, "before_cursor_execute", record)
    try:
        with fetching_once(folder.store.temporary):
            assert [folder.ingest(week).slice.rows for week in weeks] == [2, 1, 0] * 2
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", record)
    # The header, an example of a date, three weeks, and whether rows follow the empty one.
    assert len(statements) == len(set(statements)) == 6
    assert not list(tmp_path.glob("store/tmp/*"))


def config_with(**origin):
    return {"project": {"start": "2026-W02"}, "experiments": ROLES | origin}


@pytest.mark.parametrize(
    "url",
    [
        "bigquery://shop/ads?credentials_base64=hunter2",
        "bigquery://shop?location=EU&credentials_info=%7B%22a%22%3A%22hunter2%22%7D",
        "snowflake://me@acme/db?private_key=/hunter2+x",
        "snowflake://me@acme/db?private_key_file=k.p8&private_key_file_pwd=hunter2",
        "snowflake://me@acme/db?passcode=hunter2",
        "postgresql://db/x?sslkey=k.key&sslpassword=hunter2",
        "postgresql://db/x?password=%26hunter2",
        "postgresql://db/x?password=${PART}hunter2",
        "mssql+pyodbc:///?odbc_connect=DRIVER%3D%7Bx%7D%3BUID%3Dme%3BPWD%3D%7Bhunter2%7D",
        "mssql+pyodbc:///?odbc_connect=UID%253Dme%253BPwd+%253D+hunter2",
        "awsathena+rest://athena/x?aws_secret_access_key=hunter2",
        "duckdb:///md:shop?motherduck_token=hunter2",
        'trino://db/x?http_headers={"Authorization": "Basic hunter2"}',
        "trino://db/x?anything=eyJhunter2hunter2",
        "clickhouse+http://db/x?sv=1&sig=hunter2",
        "clickhouse+http://db/x?X-Amz-Signature=hunter2",
    ],
)
def test_a_secret_in_any_parameter_is_refused(url):
    values = config_with(url=url, query="SELECT 1")
    with pytest.raises(ConfigError, match="holds a password") as refusal:
        parse_config(values)
    assert "hunter2" not in str(refusal.value)
    assert parse_config(without_origins(values)).experiments.query == "SELECT 1"  # for replay


@pytest.mark.parametrize(
    "origin",
    [
        {"path": "s3://logs/t.csv?X-Amz-Signature=hunter2"},
        {"path": "https://example.com/t.csv?sig=hunter2"},
        {"url": "duckdb://", "query": "FROM 'https://example.com/t?sig=hunter2hunter2hunter2'"},
    ],
)
def test_a_signed_address_is_refused(origin):
    with pytest.raises(ConfigError) as refusal:
        parse_config(config_with(**origin))
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:${PASSWORD}@db/x?sslkey=/etc/ssl/client&sslmode=require&passfile=.pgpass",
        "mysql://db/x?ssl_key=%2Fetc%2Fclient.pem&allowPublicKeyRetrieval=true",
        "bigquery://shop?credentials_path=/keys/sa.json&location=EU",
        "bigquery://shop?credentials_base64=${CREDENTIALS}&location=EU",
        "snowflake://me@acme/db?private_key_file=rsa.p8&authenticator=snowflake_jwt",
        "snowflake://me@acme/db?private_key=/keys/rsa.p8&client_request_mfa_token=true",
        "mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3D%7B${PASSWORD}%7D%3BServer%3Ddb",
        "mssql+pyodbc:///?odbc_connect=UID=me;PWD={${PASSWORD}};Server=db",
        'trino://db/x?http_headers={"Authorization": "Bearer ${TOKEN}"}',
        "hive://db/x?auth=KERBEROS&keyspace=shop",
    ],
)
def test_paths_settings_and_variables_are_no_secrets(url):
    assert parse_config(config_with(url=url, query="SELECT 1")).experiments.url == url


def test_a_folder_named_like_a_secret_is_none():
    assert parse_config(config_with(path="s3://logs/key=7/part-?.csv"))


def test_a_drivers_message_loses_a_password_from_inside_a_parameter(tmp_path, monkeypatch):
    pytest.importorskip("sqlalchemy", reason="the sql extra is not installed")
    monkeypatch.setenv("URL", "mssql+pyodbc:///?odbc_connect=UID%3Dme%3BPWD%3Dhunter2&token=abc")
    secrets = _resolve_address("${URL}", "[events]", tmp_path).secrets
    assert _without_secrets(ValueError("hunter2 or abc?"), secrets) == "*** or ***?"
