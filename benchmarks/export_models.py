"""Makes the real-time benchmark's files: Ultralytics' own exports with seeded weights, and ncnn forms of models.

The tools take about 6 GB, so they get a venv of their own in the cache. Only pip uses the network, and `resnet50`
if its weights are not cached yet. Files that exist are kept. The detectors' timings are real, but their answers mean
nothing.
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

from edge_master.cache import cache_dir
from edge_master.zoo.named import find_model

TOOLS = (
    "torch==2.14.1",
    "torchvision==0.29.1",
    "ultralytics-opencv-headless==8.4.190",
    "onnx==1.24.0",
    "onnxruntime==1.32.0",
    "onnxslim==0.1.98",
    "ncnn==1.0.20261020",
    "pnnx==20260526",  # Ultralytics asks for this release.
    "pycocotools==2.0.11",
)
# Each detector's .yaml file in Ultralytics. The released yolov5su.pt is built from yolov5s.yaml.
DETECTORS = {
    "yolov8s": "yolov8s",
    "yolo11n": "yolo11n",
    "yolov5su": "yolov5s",
    "yolov10n": "yolov10n",
    "yolo11n-seg": "yolo11n-seg",
}
FILES = (
    *(f"{name}.onnx" for name in DETECTORS),
    *(f"{name}-dynamic.onnx" for name in ("yolov8s", "yolo11n")),
    "yolov10n-end2end.onnx",
    "yolov8s-ultralytics8.onnx",  # Ultralytics' own int8 export
    *(f"{name}-int8.onnx" for name in ("yolov8s", "yolo11n", "resnet50")),  # by examples/quantise.py
    *(f"{name}.ncnn" for name in ("yolov8s", "yolo11n", "resnet50", "vgg16")),
)
# For `benchmarks.agreement`, with the arguments of seeded_yolo.py. It makes them when it needs them.
TASK_FILES = {
    "yolo11n-seg-small.onnx": "yolo11n-seg onnx",
    "yolo11n-seg-nms.onnx": "yolo11n-seg nms",
    "yolo26n-seg-end2end.onnx": "yolo26n-seg end2end",
    "yolov8n-seg-half.onnx": "yolov8n-seg half",
    "yolo11n-pose-small.onnx": "yolo11n-pose onnx --classes 1",
    "yolo11n-pose-nms.onnx": "yolo11n-pose nms --classes 1",
    "yolo26n-pose-end2end.onnx": "yolo26n-pose end2end --classes 1",
    "yolov8n-pose-dynamic.onnx": "yolov8n-pose dynamic --classes 3 --keypoints 6 2",
    "yolo11n-obb-small.onnx": "yolo11n-obb onnx --classes 15",
    "yolo11n-obb-nms.onnx": "yolo11n-obb nms --classes 15",
    "yolo26n-obb-end2end.onnx": "yolo26n-obb end2end --classes 15",
}
TASK_SIZE = 256


def exports_dir() -> Path:
    """Return the folder of the exports. NAME.ncnn is a folder that holds model.ncnn.param and model.ncnn.bin."""
    return cache_dir().absolute() / "models" / "exports"


def tools_dir() -> Path:
    return cache_dir().absolute() / "export-venv"


def install_tools() -> None:
    stamp, wanted = tools_dir() / "installed", "\n".join(TOOLS)
    if stamp.exists() and stamp.read_text() == wanted:
        return
    print(f"Installing PyTorch, Ultralytics and ncnn in {tools_dir()}", file=sys.stderr)
    venv.create(tools_dir(), with_pip=True, symlinks=True)
    run_tool("python", "-m", "pip", "install", "--no-compile", *TOOLS, cwd=tools_dir())
    stamp.write_text(wanted)


def run_tool(tool: str, *arguments: str | Path, cwd: Path) -> None:
    """Run a program of the tools' venv, and show its output only if it fails."""
    command = [tools_dir() / "bin" / tool, *arguments]
    done = subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout[-3000:]}\n{' '.join(map(str, command))} ended with status {done.returncode}")


def export(file: str, scratch: Path) -> Path:
    """Make one of FILES or TASK_FILES somewhere in the folder `scratch`, and return its path."""
    stem, _, form = file.partition(".")
    if stem.endswith("-int8"):
        name, root = stem.removesuffix("-int8"), Path(__file__).absolute().parents[1]
        source = made_once(f"{name}.onnx") if name in DETECTORS else name
        command = [sys.executable, root / "examples/quantise.py", source, scratch / file, *root.glob("photos/*.png")]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return scratch / file
    install_tools()
    script = Path(__file__).absolute().with_name("seeded_yolo.py")
    if file in TASK_FILES:
        run_tool("python", "-P", script, *TASK_FILES[file].split(), f"--size={TASK_SIZE}", "--busy", cwd=scratch)
        return next(scratch.glob("*.onnx"))
    name = stem.removesuffix("-dynamic").removesuffix("-end2end").removesuffix("-ultralytics8")
    if name in DETECTORS:
        run_tool("python", "-P", script, DETECTORS[name], stem[len(name) + 1 :] or form, cwd=scratch)
        (made,) = sorted(scratch.glob("*_ncnn_model" if form == "ncnn" else "*.onnx"))[
            -1:
        ]  # An int8 export leaves two.
        return made
    # pnnx writes several files beside its input, so it gets a link to the cached model.
    (scratch / "model.onnx").symlink_to(find_model(name, lambda line: print(line, file=sys.stderr)).absolute())
    run_tool("pnnx", "model.onnx", "inputshape=[1,3,224,224]", "fp16=0", cwd=scratch)
    (made := scratch / file).mkdir()
    for part in ("model.ncnn.param", "model.ncnn.bin"):
        shutil.move(scratch / part, made)
    return made


def made_once(file: str) -> Path:
    if not (path := exports_dir() / file).exists():
        exports_dir().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=exports_dir()) as scratch:
            export(file, Path(scratch)).rename(path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.export_models", description=__doc__)
    parser.add_argument("files", nargs="*", metavar="FILE", help=f"by default all of {', '.join(FILES)}")
    files = parser.parse_args().files or FILES
    if unknown := [file for file in files if file not in FILES]:
        parser.error(f"cannot make {unknown[0]}; the files are {', '.join(FILES)}")
    for file in files:
        print(made_once(file), flush=True)


if __name__ == "__main__":
    main()
