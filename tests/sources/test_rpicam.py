"""The Pi camera's field of view. The listings are laid out as rpicam-vid prints them, with real sensors' modes."""

import random
import threading
from contextlib import closing

import pytest

from edge_master.errors import OptionError
from edge_master.sources.inputs import parse_inputs
from edge_master.sources.sensor_modes import MAX_LISTING, choose_mode, parse_modes
from tests.support.cameras import stand_in_rpicam
from tests.support.sources import opened, shown, take

LISTING = """Available cameras
-----------------
0 : imx219 [3280x2464 10-bit RGGB] (/base/soc/i2c0mux/i2c@1/imx219@10)
    Modes: 'SRGGB10_CSI2P' : 640x480 [206.65 fps - (1000, 752)/1280x960 crop]
                             1640x1232 [41.85 fps - (0, 0)/3280x2464 crop]
                             1920x1080 [47.57 fps - (680, 692)/1920x1080 crop]
                             3280x2464 [21.19 fps - (0, 0)/3280x2464 crop]
           'SRGGB8' : 640x480 [206.65 fps - (1000, 752)/1280x960 crop]
                      1640x1232 [83.70 fps - (0, 0)/3280x2464 crop]

1 : imx708_wide [4608x2592 10-bit RGGB] (/base/axi/pcie@120000/rp1/i2c@80000/imx708@1a)
    Modes: 'SRGGB10_CSI2P' : 1536x864 [120.13 fps - (768, 432)/3072x1728 crop]
                             2304x1296 [56.03 fps - (0, 0)/4608x2592 crop]
                             4608x2592 [14.35 fps - (0, 0)/4608x2592 crop]

2 : ov5647 [2592x1944] (/base/soc/i2c0mux/i2c@1/ov5647@36)
    Modes: 'SGBRG10_CSI2P' : 640x480 [58.92 fps - (16, 0)/2560x1920 crop]
                             1296x972 [43.25 fps - (0, 0)/2592x1944 crop]
                             1920x1080 [30.62 fps - (348, 434)/1928x1080 crop]

3 : imx477 [4056x3040 12-bit RGGB] (/base/soc/i2c0mux/i2c@1/imx477@1a)
    Modes: 'SRGGB10_CSI2P' : 1332x990 [120.05 fps - (696, 528)/2664x1980 crop]
           'SRGGB12_CSI2P' : 2028x1080 [50.03 fps - (0, 440)/4056x2160 crop]
                             2028x1520 [40.01 fps - (0, 0)/4056x3040 crop]

4 : imx290 [1920x1080 12-bit RGGB] (/base/soc/i2c0mux/i2c@1/imx290@1a)
    Modes: 'SRGGB10_CSI2P' : 1280x720 [30.00 fps - (65535, 65535)/65535x65535 crop]
"""
BODY = "(here / 'words').write_text(' '.join(sys.argv[9:]))\nos.write(1, frames[1])\ntime.sleep(60)"


@pytest.mark.parametrize(
    ("settings", "words", "caveat"),
    [
        ("", "--mode 1640:1232:10 --width 640 --height 480", ""),
        (":camera=1", "--camera 1 --mode 2304:1296:10 --width 640 --height 360", ""),
        (":camera=2", "--camera 2 --mode 640:480:10 --width 640 --height 480", ""),
        (":camera=3", "--camera 3 --mode 2028:1520:12 --width 640 --height 480", ""),
        (":camera=4", "--camera 4 --mode 1640:1232", "may be cropped"),
        (":width=1920,height=1080", "--width 1920 --height 1080 --mode 3280:2464:10", ""),
        (":width=1920,height=1080,framerate=30", "--width 1920 --height 1080 --framerate 30 --mode 1640:1232:10", ""),
        (":framerate=60", "--framerate 60 --mode 1640:1232:8 --width 640 --height 480", ""),
        (":framerate=120", "--framerate 120 --mode 640:480:10 --width 640 --height 480", "15% of its view"),
        (":camera=2,framerate=90", "--camera 2 --framerate 90 --mode 640:480:10 --width 640 --height 480", "58.92"),
        (":mode=1920x1080", "--mode 1920:1080 --width 640 --height 360", ""),
        (":mode=640:480:8:U,width=320,height=240", "--mode 640:480:8:U --width 320 --height 240", ""),
    ],
)
def test_the_mode_has_the_whole_view_or_the_log_says_why_not(settings, words, caveat, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PATH", stand_in_rpicam(tmp_path, BODY, LISTING))
    with opened("rpicam" + settings) as frames:
        assert shown(take(frames, 1)[0]) == 1
    assert (tmp_path / "words").read_text() == words
    assert len(caplog.records) == bool(caveat)
    assert caveat in caplog.text


def test_an_alias_names_the_camera_and_its_frames(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", stand_in_rpicam(tmp_path, BODY, LISTING))
    (camera,) = parse_inputs(["rpicam"], alias="porch").cameras
    with closing(camera.connect(threading.Event())) as captures:
        assert camera.name == next(captures).source == "porch"


def test_a_camera_that_another_program_holds_at_first(tmp_path, monkeypatch):
    body = f"if not (here / 'free').exists():\n    sys.exit('ERROR: *** failed to acquire camera ***')\n{BODY}"
    monkeypatch.setenv("PATH", stand_in_rpicam(tmp_path, body, LISTING))
    with opened("rpicam", forever=True) as frames:
        assert "failed to acquire" in shown(take(frames, 1)[0])
        (tmp_path / "free").touch()
        assert shown(take(frames, 1)[0]) == 1


@pytest.mark.parametrize("mode", ["4", "0:0", "640:480:10:X", "640:480 --output"])
def test_a_bad_mode_is_refused(mode):
    with pytest.raises(OptionError, match="mode takes WIDTH:HEIGHT"):
        parse_inputs([f"rpicam:mode={mode}"])


def test_a_damaged_or_endless_listing_gives_usable_modes_or_none():
    generator = random.Random(0)
    for _ in range(1000):
        text = LISTING
        for _ in range(generator.randrange(1, 20)):
            at = generator.randrange(len(text))
            new = generator.choice(["", "0", "9" * 50, "nan", "\n", "x", "'", "٣"])
            text = text[:at] + new + text[at + generator.randrange(5) :]
        if modes := parse_modes(text, generator.randrange(4)):
            mode = choose_mode(modes, 640, 0, 30)
            assert mode.width > 0 and mode.height > 0 and 0 < mode.view <= 1
    assert parse_modes(LISTING + " " * MAX_LISTING, 0) == []
