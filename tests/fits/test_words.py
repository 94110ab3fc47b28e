import re

import pytest

from tests.support.tools import REPO


@pytest.mark.parametrize("path", sorted(REPO.glob("ccbmgr/fits/*.py")), ids=lambda path: path.name)
def test_the_package_has_no_word_of_the_telescope(path):
    words = r"gbt|ccb(?!mgr\.)|nrao|green bank|ygor|telescope|dmjd|\bscans?\b|scanlog|integration"
    assert re.findall(words, path.read_text(), re.IGNORECASE) == []
