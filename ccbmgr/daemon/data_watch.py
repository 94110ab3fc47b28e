"""Watching every integration, between scans too, for the quick look and the quality checks."""

from ccbmgr.base.severity import Severity
from ccbmgr.daemon.ledger import Publish
from ccbmgr.health.limits import QualityLimits
from ccbmgr.health.messages import Messages
from ccbmgr.health.quality import Quality
from ccbmgr.health.window import Reducer, View
from ccbmgr.instrument.cabling import Port
from ccbmgr.instrument.integrations import INTRA_SCAN, Batch
from ccbmgr.instrument.plan import ScanPlan
from ccbmgr.instrument.setup import Diode, Setup

WINDOW_S = 0.09  # just under the driver's nap, which makes ten windows a second
WINDOW_MAX_ROWS = 4000
SHORT_CAL_S = 0.4  # a cal step that ends sooner would show only as a stray spike
SETTLE_S = 0.25  # for integrations under an old set-up to drain
STALE_S = 3.0


class DataWatch:
    def __init__(
        self, limits: QualityLimits, cal_a: Diode, messages: Messages, publish: Publish
    ) -> None:
        self._quality = Quality(limits, messages)
        self._cal_a, self._messages, self._publish = cal_a, messages, publish
        self._idle_setup: Setup | None = None
        self._idle_from = 0.0
        self._reducer: Reducer | None = None
        self._pending: list[Batch] = []
        self._published_at = self._sky_at = 0.0
        self._heard_at = 0.0
        self._due_every_s: float | None = None

    def idle_setup(self, setup: Setup | None, now: float) -> None:
        """Say under which set-up the intra-scans run from now on."""
        if setup != self._idle_setup:
            self._idle_setup, self._idle_from = setup, now + SETTLE_S

    def see(self, batch: Batch, plan: ScanPlan | None, ports: tuple[Port, ...], now: float) -> None:
        """Take a batch, given the scan under way and the ports in use."""
        self._heard_at = now
        tag = batch["tag"][-1]
        if plan and tag == plan.tag:
            view = View(plan.setup, plan.ports, self._cal_a)
        elif tag == INTRA_SCAN and self._idle_setup and ports and now >= self._idle_from:
            view = View(self._idle_setup, ports, self._cal_a)
        else:
            return
        if self._reducer is None or self._reducer.view != view:
            self._look(now)
            self._reducer = Reducer(view)
        same = batch["tag"] == tag
        self._pending.append(batch if same.all() else batch[same])
        if now - self._published_at >= WINDOW_S or sum(map(len, self._pending)) >= WINDOW_MAX_ROWS:
            self._look(now)

    def tick(self, due_every_s: float | None, now: float) -> None:
        """`due_every_s` is how often integrations should come, or None if they should not."""
        if due_every_s is None or due_every_s != self._due_every_s:
            self._due_every_s, self._heard_at = due_every_s, now
        if due_every_s is None:
            self._pending.clear()
            self._quality.reset()
        if now - self._heard_at > STALE_S + (due_every_s or 0):
            self._quality.reset()
            self._messages.post(
                "data.none",
                Severity.ERROR,
                "The CCB server is linked but sends no integrations. Check its log and its "
                "console; `ccbmgr off` and then `ccbmgr on` starts it afresh.",
            )
        else:
            self._messages.clear("data.none")

    def _look(self, now: float) -> None:
        if not (self._reducer and self._pending):
            return
        batches, self._pending = self._pending, []
        window = self._reducer.reduce(batches)
        self._quality.check(window, now)
        self._sky_at = now if window.of_sky else self._sky_at
        in_short_cal_step = 0 < now - self._sky_at < SHORT_CAL_S
        if now - self._published_at >= WINDOW_S and not in_short_cal_step:
            self._published_at = now
            self._publish("quicklook", window.quicklook())
