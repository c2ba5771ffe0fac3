"""`--exclude` and `--include`, whose order on the command line is part of their meaning."""

import os
from typing import Annotated, Any

from typer import Context, Option
from typer.core import TyperCommand

from s3rdma.trees.filters import Filter, Rule

_ORDER = "s3rdma.order"

Exclude = Annotated[
    list[str] | None, Option(metavar="PATTERN", help="Leave out the paths that match.")
]
Include = Annotated[
    list[str] | None, Option(metavar="PATTERN", help="Take back paths that were left out before.")
]


class OrderedCommand(TyperCommand):
    """Notes the order of its options, which is lost once each has its list of values."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, order = self.make_parser(ctx).parse_args(list(args))
        ctx.meta[_ORDER] = [parameter.name for parameter in order]
        return super().parse_args(ctx, args)


def filter_of(context: Context, exclude: Exclude, include: Include, *ends: object) -> Filter:
    """As in the AWS CLI, a pattern may start with the absolute path of a local folder in `ends`."""
    patterns = {"exclude": iter(exclude or ()), "include": iter(include or ())}
    roots = [os.path.join(os.path.abspath(end), "") for end in ends if isinstance(end, str)]
    return Filter(
        Rule(next(patterns[name]).removeprefix(roots[0] if roots else ""), name == "include")
        for name in context.meta[_ORDER]
        if name in patterns
    )
