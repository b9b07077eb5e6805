import numpy as np
import pytest

import acquisition
import calib
from tests.acquisition.stand_ins.base import Device, on_terminal
from tests.calib.dynamics.axis import AXIS, log


class Drive(Device):
    """Sends ten samples at a time, in ms and m, and falls silent after `count`."""

    def __init__(self, count):
        super().__init__()
        self.lines = [
            f"{1000 * t:.0f}, {q / 1000:.6f}, {f:.3f}\r\n"
            for t, q, f in log(np.arange(count) * 0.005).to_numpy()
        ]
        self.lines[300] = "15x0, 0.1\r\n"

    @property
    def stream(self):
        return "".join(self.lines[:10]).encode()

    def sent(self):
        del self.lines[:10]


def test_a_stream_is_journalled_and_resumed_after_a_pulled_cable(tmp_path, capsys):
    def record(drive):
        with on_terminal(drive) as port:
            stream = f"lines:{port}?timeout=0.3"
            return acquisition.measure_dynamics(
                AXIS, tmp_path / "run", stream=stream, columns="t [ms], q1 [m], f1", seconds=1.5
            )

    with pytest.raises(calib.DeviceError, match="no answer"):
        record(Drive(400))
    table = record(Drive(4000))
    assert (table["t"].diff() > 5).sum() == 1 and "1 garbled line" in capsys.readouterr().err
    assert calib.identify_dynamics(AXIS, table).parameters["value"]["mass_platform"] == pytest.approx(
        20, rel=0.01
    )


def test_a_simulated_log_lasts_as_long_as_is_asked(tmp_path):
    for seconds in (2.5, 13):
        table = acquisition.measure_dynamics(AXIS, tmp_path, simulate=True, seconds=seconds)
        assert table["t"].iloc[-1] == pytest.approx(seconds)


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"forces": []}, "no pin is named for the force of q1"),
        ({"forces": ["q1=pin\nunloadrt all"]}, "does not name a joint's force"),
        ({"forces": {"q1": "pin*0"}}, "does not name a joint's force"),
        ({"forces": ["q1=a", "q1=b"]}, "named twice"),
        ({"forces": ["q7=a"]}, "q7"),
        ({"controller": "manual"}, "only LinuxCNC"),
        ({"controller": None, "simulate": True}, "need --controller"),
        ({"simulate": True}, "one source"),
    ],
)
def test_wrong_options_for_linuxcnc_are_refused_before_it_is_connected(tmp_path, options, said):
    given = {"controller": "linuxcnc:127.0.0.1:1", "forces": {"q1": "pid.0.output * -2.5"}, "yes": True}
    with pytest.raises(calib.InputError, match=said):
        acquisition.measure_dynamics(AXIS, tmp_path / "run", **given | options)
    assert not (tmp_path / "run").exists()
