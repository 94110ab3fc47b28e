import pytest

from tests.support.site import free_port
from tests.support.sky import simulator_s_cal


@pytest.fixture
def page(site):
    """The page's address, for a daemon that comes back on the same port."""
    site.requests = f"tcp://127.0.0.1:{free_port()}"
    simulator_s_cal().writeto(site.folder / "cal.fits")
    site.start("cal_file = 'cal.fits'")
    site.web = site.spawn("web", "--config", site.config, "--port", 0)
    return site.first_line(site.web)
