import re

import pytest

from ccbmgr.cli.main import MODULES, cli
from ccbmgr.verify.model import Rule
from tests.docs.tables import DRAWN, PAGES, redrawn

MANUAL = "\n".join(page.read_text() for page in PAGES)
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@each_page
def test_what_is_drawn_from_the_code_is_current(page):
    assert page.read_text() == redrawn(page.read_text()), "run `make docs`"


@each_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_command_and_option_that_the_manual_shows_exists():
    shown = re.findall(r"(?m)(?:^|`|bin/|\$ )ccbmgr ([a-z][a-z-]+)([^`\n#;]*)", MANUAL)
    assert {name for name, _ in shown} == set(MODULES)
    for name, rest in shown:
        options = {o for p in cli.get_command(None, name).params for o in p.opts + p.secondary_opts}
        assert set(re.findall(r"(?<= )--?[a-z][a-z-]*", rest)) <= options | {"--help"}, name


def test_the_manual_has_every_table_and_rule():
    wanted = [*(f"`{name}`" for name in Rule), *(f"<!-- {name} -->" for name in DRAWN)]
    assert [item for item in wanted if item not in MANUAL] == []
