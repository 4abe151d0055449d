"""The demo on the servers that people deploy to, with and without a pooler."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from functools import partial

import httpx
import pytest

from demo_app.newsroom import Newsroom
from demo_app.seed import seed
from tests.support.databases import scratch
from tests.support.pgbouncer import pgbouncer
from tests.support.waiting import PATIENCE
from tests.support.web_servers import SERVERS, serving

PEOPLE = ["wanda", "will", "edith", "dana"]
PUBLISHED = {1, 2, 3}


@pytest.mark.parametrize("pooler", [nullcontext, partial(pgbouncer, size=3)], ids=["direct", "pgbouncer"])
@pytest.mark.parametrize("server", SERVERS)
def test_every_worker_gives_everybody_their_own_answer(server, pooler, tmp_path):
    with scratch("postgresql", tmp_path) as direct, pooler(direct) as url, closing(Newsroom(direct)) as newsroom:
        seed(newsroom)
        titles = {number: newsroom.article(number).title for number in PUBLISHED}
        with (
            serving(server, url, tmp_path, app="tests.demo.served", workers=3) as port,
            httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=PATIENCE, trust_env=False) as client,
            ThreadPoolExecutor(8) as visitors,
        ):

            def ask(question):
                person, number = question
                headers = {"cookie": f"demo_user={person}", "connection": "close"}
                response = client.get(f"/api/articles/{number}", headers=headers)
                return response.status_code, response.json()["title"] if response.is_success else None

            questions = [(person, number) for number in PUBLISHED for person in PEOPLE] * 3
            for banned in PEOPLE:
                newsroom.acl.remove_party("group:banned")  # which also empties every cache
                with newsroom.acl.transaction() as tx:
                    tx.deny("group:banned", "read", "site")
                    tx.add_member("group:banned", member=f"user:{banned}")
                expected = [(404, None) if person == banned else (200, titles[number]) for person, number in questions]
                assert list(visitors.map(ask, questions)) == expected
