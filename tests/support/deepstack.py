"""A client that behaves as Frigate's `deepstack` detector does (frigate/detectors/plugins/deepstack.py)."""

import io

import numpy as np
from urllib3 import encode_multipart_formdata

from tests.support.serving import request

DETECTION = "/v1/vision/detection"


def encoded(picture, kind="PNG", **options):
    picture.save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def post_form(port, fields, path=DETECTION, headers=None):
    """Post as `requests` does, which has urllib3 write its forms. A file is a pair of its name and its bytes."""
    body, content_type = encode_multipart_formdata(fields)
    return request(port, "POST", path, body, {"Content-Type": content_type} | (headers or {}))


def frigate_detects(port, picture, labels, api_key="", path=DETECTION):
    """Frigate's 20 rows. It stops at the first weak score or unknown label, and raises IndexError at a 21st row."""
    reply = post_form(port, {"api_key": api_key, "image": ("image", encoded(picture, "JPEG"))}, path)
    rows = np.zeros((20, 6), np.float32)
    for row, found in enumerate(reply.json().get("predictions") or []):  # whatever the status
        label = "car" if found["label"].lower() == "truck" else found["label"].lower()
        if found["confidence"] < 0.4 or label not in labels:
            break
        corners = np.divide([found[key] for key in ("y_min", "x_min", "y_max", "x_max")], picture.size[::-1] * 2)
        rows[row] = labels.index(label), found["confidence"], *corners
    return rows
