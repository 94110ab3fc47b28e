"""The states of a GBT manager, and every transition between them."""

from enum import StrEnum


class State(StrEnum):
    OFF = "Off"
    STANDBY = "Standby"
    READY = "Ready"
    ACTIVATING = "Activating"
    COMMITTED = "Committed"
    RUNNING = "Running"
    STOPPING = "Stopping"
    ABORTING = "Aborting"


class Trigger(StrEnum):
    LINK_UP = "link up"
    LINK_UP_IN_STANDBY = "link up after standby"
    LINK_LOST = "link lost"
    ON = "on"
    OFF = "off"
    STANDBY = "standby"
    ACTIVATE = "prepare or start"
    NOT_ARMED = "prepared or failed"
    ARMED = "armed"
    RESUME_ARMED = "restart with a scan armed"
    RESUME_RUNNING = "restart in mid-scan"
    FIRST_INTEGRATION = "first integration"
    LAST_INTEGRATION = "last integration"
    STOP = "stop"
    ABORT = "abort"
    FAULT = "fault"
    CLOSED = "file closed"


TRANSITIONS: dict[tuple[State, Trigger], State] = {
    (State.OFF, Trigger.LINK_UP): State.READY,
    (State.OFF, Trigger.LINK_UP_IN_STANDBY): State.STANDBY,
    (State.OFF, Trigger.RESUME_ARMED): State.COMMITTED,
    (State.OFF, Trigger.RESUME_RUNNING): State.RUNNING,
    (State.STANDBY, Trigger.ON): State.READY,
    (State.STANDBY, Trigger.OFF): State.OFF,
    (State.STANDBY, Trigger.LINK_LOST): State.OFF,
    (State.READY, Trigger.STANDBY): State.STANDBY,
    (State.READY, Trigger.OFF): State.OFF,
    (State.READY, Trigger.LINK_LOST): State.OFF,
    (State.READY, Trigger.ACTIVATE): State.ACTIVATING,
    (State.ACTIVATING, Trigger.NOT_ARMED): State.READY,
    (State.ACTIVATING, Trigger.ARMED): State.COMMITTED,
    (State.ACTIVATING, Trigger.LINK_LOST): State.OFF,
    (State.COMMITTED, Trigger.FIRST_INTEGRATION): State.RUNNING,
    (State.COMMITTED, Trigger.STOP): State.STOPPING,
    (State.COMMITTED, Trigger.ABORT): State.ABORTING,
    (State.COMMITTED, Trigger.FAULT): State.ABORTING,
    (State.RUNNING, Trigger.LAST_INTEGRATION): State.STOPPING,
    (State.RUNNING, Trigger.STOP): State.STOPPING,
    (State.RUNNING, Trigger.ABORT): State.ABORTING,
    (State.RUNNING, Trigger.FAULT): State.ABORTING,
    (State.STOPPING, Trigger.ABORT): State.ABORTING,
    (State.STOPPING, Trigger.FAULT): State.ABORTING,
    (State.STOPPING, Trigger.CLOSED): State.READY,
    (State.STOPPING, Trigger.LINK_LOST): State.OFF,
    (State.ABORTING, Trigger.CLOSED): State.READY,
    (State.ABORTING, Trigger.LINK_LOST): State.OFF,
}

IDLE = (State.OFF, State.STANDBY, State.READY)
