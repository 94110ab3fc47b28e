import threading

from ccbmgr.base.line_queue import LineQueue


def test_a_full_queue_keeps_the_oldest_and_counts_the_lines_of_the_rest():
    lines = LineQueue(2)
    for item, count in [("a", 1), ("b", 1), ("c", 1), ("traceback", 5)]:
        lines.put(item, count)
    assert (lines.take_all(), lines.take_all()) == (["a", "b"], [])
    assert (lines.take_unreported(), lines.take_unreported(), lines.dropped) == (6, 0, 6)


def test_losses_are_reported_once_when_writing_works_again_and_has_caught_up():
    lines, output = LineQueue(4), []
    for item in ("bad", "one", "bad", "two", "too many"):
        lines.put(item)

    def write(item):
        output.append(item)
        return item != "bad"

    def report_loss(count):
        output.append(count)
        lines.put("three")
        lines.close()

    lines.write_out(write, report_loss)
    assert output == ["bad", "one", "bad", "two", 3, "three"]


def test_flush_waits_for_the_writer_but_not_for_a_stalled_one():
    lines, written, released = LineQueue(4), [], threading.Event()

    def write(item):
        released.wait()
        written.append(item)
        return True

    writer = threading.Thread(target=lines.write_out, args=(write, written.append), daemon=True)
    writer.start()
    lines.put("one")
    lines.flush(0.01)
    assert written == []
    released.set()
    lines.flush(30)
    assert written == ["one"]
    lines.close()
    writer.join()
