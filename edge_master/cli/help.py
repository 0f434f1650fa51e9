"""Lays out --help: whole summaries, options in groups, and examples. Rich's own layout would be slower to import."""

import inspect
from collections import defaultdict
from dataclasses import fields
from typing import Any

from typer.core import TyperCommand, TyperGroup

from edge_master.cli.flags import ClusterFlags, PlanFlags
from edge_master.cli.slice_flags import SliceFlags
from edge_master.cli.vision_flags import VisionFlags

_HEADINGS = {
    field.name: heading
    for heading, group in (
        ("Agents", ClusterFlags),
        ("The plan", PlanFlags),
        ("Pictures and answers", VisionFlags),
        ("Pictures and answers", SliceFlags),
    )
    for field in fields(group)
}
_FIRST_COLUMN = 24

EXAMPLES = {
    "run": (
        "run photo.jpg --model detr --annotate boxes.jpg",
        "run clip.mp4 --model detr --cluster cluster/cluster.toml",
    ),
    "serve": ("serve --model detr", "serve --cameras cameras.toml --cluster cluster/cluster.toml"),
    "install-service": ("install-service --cameras cameras.toml --listen 0.0.0.0:8000",),
    "plan": ("plan --model resnet50 --sim 4 --device pi4",),
    "export": ("export --model resnet18 --sim 3 --plan every-conv --out parts",),
    "bench": ("bench --model resnet18 --sim 4 --device pi4",),
    "experiment": ("experiment stability --quick --out results",),
    "provision": ("provision pi@pi1.local pi@pi2.local",),
    "status": ("status --cluster cluster/cluster.toml",),
    "discover": ("discover --timeout 10",),
    "keys": ("keys pi1.local pi2.local --out cluster",),
    "bundle": ("bundle --arch aarch64 --python 3.13",),
}


class Command(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(each.metavar or "" for each in self.params if each.param_type_name == "argument")]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = defaultdict(list, {"Arguments": [], "Options": []})
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                if parameter.param_type_name == "argument":  # Typer would add its Python type.
                    sections["Arguments"].append((parameter.metavar or "", record[1]))
                else:
                    sections[_HEADINGS.get(parameter.name or "", "Options")].append(record)
        if sum(map(len, sections.values())) < 10:  # A few options need no groups.
            for heading in list(sections)[2:]:
                sections["Options"][:0] = sections.pop(heading)
        for heading, records in sections.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records, col_max=_FIRST_COLUMN)

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, EXAMPLES[self.name or ""])


class Group(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        paragraphs = {name: inspect.cleandoc(each.help or "").split("\n\n") for name, each in self.commands.items()}
        with formatter.section("Commands"):
            formatter.write_dl([(name, " ".join(text[0].split())) for name, text in paragraphs.items()])

    def format_epilog(self, ctx: Any, formatter: Any) -> None:
        _write_examples(formatter, (EXAMPLES["run"][0], "run --help"))


def _write_examples(formatter: Any, examples: tuple[str, ...]) -> None:
    with formatter.section("Examples" if len(examples) > 1 else "Example"):
        for example in examples:
            formatter.write(f"  edge-master {example}\n")
