"""Runs KServe's and Viseron's own clients. Their pins conflict with ours, so they have an environment of their own.

As a script, in that environment, it calls the server and prints what the clients returned as JSON.
"""

import asyncio
import json
import sys
from pathlib import Path

import numpy as np


async def kserve_results(url, token, model, feed):
    import httpx
    from kserve import InferenceRESTClient, InferInput, InferRequest, RESTConfig
    from kserve.protocol.infer_type import RequestedOutput

    def tensors(binary, outputs=None):
        inputs = [InferInput(name, list(np.shape(x)), "FP32") for name, x in feed.items()]
        for tensor in inputs:
            tensor.set_data_from_numpy(np.float32(feed[tensor.name]), binary_data=binary)
        return InferRequest(model, inputs, request_id="frame 7", request_outputs=outputs)

    async def infer(request):
        headers = {}
        response = await client.infer(url, request, model, dict(bearer), headers)
        return {
            "id": response.id,
            "outputs": {output.name: output.as_numpy().tolist() for output in response.outputs},
            "type": headers["content-type"],
        }

    bearer = {"Authorization": f"Bearer {token}"}
    async with InferenceRESTClient(RESTConfig(protocol="v2", timeout=120)) as client:
        results = {
            "live": await client.is_server_live(url),
            "ready": await client.is_server_ready(url),
            "models": [await client.is_model_ready(url, name, bearer) for name in (model, "nothing")],
            "json": await infer(tensors(False)),
        }
        asked = [RequestedOutput(name, {"binary_data": True}) for name in results["json"]["outputs"]]
        results["binary"] = await infer(tensors(True, asked))
        try:
            await client.infer(url, tensors(True), "nothing", dict(bearer))
        except httpx.HTTPStatusError as error:
            results["error"] = str(error)
    return results


def viseron_results(port, token, picture, custom_model):
    from deepstack.core import DeepstackException, DeepstackObject

    def detect(**settings):
        try:
            client = DeepstackObject("127.0.0.1", port, **{"api_key": token, "timeout": 120} | settings)
            return client.detect(Path(picture).read_bytes())
        except DeepstackException as error:
            return str(error)

    return {
        "default": detect(),
        "strict": detect(min_confidence=0.9),
        "custom": detect(custom_model=custom_model),
        "stranger": detect(api_key=""),
    }


if __name__ == "__main__":
    given = json.load(sys.stdin)
    kserve = asyncio.run(kserve_results(**given["kserve"]))
    json.dump({"kserve": kserve, "viseron": viseron_results(**given["viseron"])}, sys.stdout)
