"""Describes the interface and the results as plain data, which the recorder saves and the tests compare."""

import inspect
import json

import numpy as np
import typer

import jaxstage as js
from jaxstage.cli import app
from tests.release import calls

REQUIRED = "<required>"
# Where a growth rate is this near zero, a sample lies on a bifurcation point and its stability is a toss-up.
NEUTRAL = 1e-3


def _default(parameter):
    if parameter.default is parameter.empty:
        return REQUIRED
    return "<function>" if callable(parameter.default) else repr(parameter.default)


def signature(function):
    """Each parameter's kind and default, in order."""
    return {p.name: [p.kind.name, _default(p)] for p in inspect.signature(function).parameters.values()}


def members(owner, names):
    """The signature of each function or method, and None for anything else."""
    found = {name: getattr(owner, name) for name in names if hasattr(owner, name)}
    return {name: signature(member) if inspect.isroutine(member) else None for name, member in found.items()}


def public_members(instance):
    return members(instance, [name for name in dir(instance) if not name.startswith("_")])


def library():
    """Every public name, by its owner. A Fit takes a fit to make, and so is described with those."""
    modules = {"js": js, "js.plot": js.plot, "js.pure": js.pure, "js.catalog": js.catalog}
    return {
        **{name: members(module, module.__all__) for name, module in modules.items()},
        "Model": public_members(js.catalog.lpa),
        "Space": members(js.grid(b=[1]), ["names", "shape", "size", "__len__", "__mul__"]),
    }


def catalog_model(model):
    values = {name: np.asarray(value).tolist() for name, value in {**model.state, **model.params}.items()}
    names = {group: list(getattr(model, group)) for group in ("state", "derived", "sizes", "signed")}
    return dict(name=model.name, kind=model.kind, values=values, **names)


def _flags_and_arguments(command):
    arguments, flags = [], {}
    for parameter in command.params:
        default = REQUIRED if parameter.required else repr(parameter.default)
        if parameter.param_type_name == "argument":
            arguments.append(default)
            continue
        takes = "nothing" if parameter.is_flag else "values" if parameter.multiple else "a value"
        # A short form or a negation is listed with the flag that it stands for.
        meaning = max(parameter.opts, key=len)
        for spelling in (*parameter.opts, *parameter.secondary_opts):
            means = meaning if spelling in parameter.opts else f"not {meaning}"
            flags[spelling] = dict(means=means, takes=takes, default=default)
    names = [parameter.name for parameter in command.params if parameter.param_type_name == "argument"]
    return dict(arguments=dict(zip(names, arguments)), flags=flags)


def commands():
    main = typer.main.get_command(app)
    return {name: _flags_and_arguments(command) for name, command in {"jaxstage": main, **main.commands}.items()}


def _variable(array):
    described = dict(dims=list(array.dims), dtype="text" if array.dtype.kind in "OTU" else array.dtype.name)
    if "flag_meanings" in array.attrs:
        described["codes"] = dict(zip(array.flag_meanings.split(), np.asarray(array.flag_values).tolist()))
    if "step" not in array.dims or array.name == "step":  # where a branch is sampled is not promised
        described["values"] = array.values.tolist()
    return described


def each_branch(diagrams, along):
    """The samples of every branch of every member, without their padding."""
    for index in np.ndindex(diagrams.status.shape):
        member = diagrams.isel(dict(zip(diagrams.status.dims, index)))
        for number in range(int(member.branch_count)):
            branch = member.isel(branch=number)
            yield branch.isel(step=branch[along].notnull().values)


def _outline(branch, along, states):
    """What holds of a branch wherever it is sampled, and in whichever direction."""
    if branch[along][0] > branch[along][-1]:
        branch = branch.isel(step=slice(None, None, -1))
    stable = branch.stable.values[np.abs(branch.growth.values) > NEUTRAL]
    return dict(
        extent=[float(branch[along].min()), float(branch[along].max())],
        present=[name for name in states if branch[name].median() > 0],
        stretches=["stable" if s else "unstable" for i, s in enumerate(stable) if i == 0 or s != stable[i - 1]],
    )


def dataset(result, scan):
    attrs = result.attrs
    described = dict(
        sizes=dict(result.sizes),
        coords={name: _variable(array) for name, array in result.coords.items()},
        variables={name: _variable(array) for name, array in result.items()},
        attr_names=list(attrs),
        attrs={name: attrs[name] for name in ("verb", "model", "model_kind")},
        fixed=json.loads(attrs["fixed"]),
        options=json.loads(attrs["options"]),
    )
    if along := scan.options.get("along"):
        states = [*scan.model.state, *scan.model.sizes]
        described["branches"] = [_outline(branch, along, states) for branch in each_branch(result, along)]
    return described


def frame(table):
    return {name: column.tolist() for name, column in table.items()}


def fit(result):
    exact = ("scale", "observations", "starts", "reached", "at_bounds", "undetermined", "warnings")
    return dict(
        members=public_members(result),
        exact={name: getattr(result, name) for name in exact},
        numbers=dict(params=result.params, model=dict(result.model.params), predict=frame(result.predict())),
        # A target that is met leaves only rounding error in these two.
        misfit={} if result.reached else dict(loss=result.loss, aic=result.aic),
        intervals=frame(result.intervals().reset_index()),
        curve_columns=list(result.curves()),
        json_keys=list(result.to_dict()),
    )


def arrays(results):
    return {name: dict(dtype=x.dtype.name, values=np.asarray(x).tolist()) for name, x in results.items()}


def interface():
    catalog = {name: catalog_model(model) for name, model in calls.catalog_models().items()}
    return dict(library=library(), commands=commands(), catalog=catalog)
