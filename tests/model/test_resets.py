"""Declaring events and periods."""

import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.model.base import defaults, mathematics


def halve(t, y, p):
    return dict(A=y.A / 2)


def above(t, y, p):
    return y.A - p.limit


def stock(*events, **more):
    @js.ode(dict(J=[1.0, 2.0], A=4.0), dict(T=2.0, limit=5.0, dates=[3.0, 1.0]), events=events, **more)
    def stock(t, y, p):
        return dict(J=-y.J, A=y.J.sum())

    return stock


def digest(model):
    return mathematics(model).fingerprint.digest


def test_events_are_traced_in_the_order_listed():
    refill = js.at([0.5, "dates"], lambda t, y, p: dict(J=t))
    model = stock(refill, js.every("T", halve, first=0.25), js.when(above, halve, direction="down"), period="T")
    model = model.replace(T=3, limit=1)
    equations, values = mathematics(model), defaults(model)
    at, every, when = equations.events
    with jax.enable_x64(True):
        y = equations.initial(values)
        assert [times.tolist() for times in at.lists(values)] == [[0.5], [3, 1]]
        assert [part.tolist() for part in at.reset(7.0, y, values)] == [[7, 7], 4]
        assert (every.first(values), every.interval(values), every.changed) == (0.25, 3, ("A",))
        assert (when.condition(0.0, y, values), when.direction) == (3, -1)
    assert [event.depends_on_time for event in equations.events] == [True, True, False]
    assert repr(model).endswith("; period T; at 0.5, dates; every T from 0.25; when a condition falls through zero>")


def test_whatever_decides_results_changes_the_fingerprint():
    models = [
        stock(),
        stock(period=2),
        stock(period="T"),
        stock(js.at(2, halve)),
        stock(js.at("T", halve)),
        stock(js.every(2, halve)),
        stock(js.every(2, halve, first=1)),
        stock(js.every(2, lambda t, y, p: dict(A=y.A / 3))),
        stock(js.when(above, halve)),
        stock(js.when(above, halve, direction="up")),
        stock(js.when(lambda t, y, p: y.A - 1, halve)),
        stock(js.at(2, halve), js.every(2, halve)),
        stock(js.every(2, halve), js.at(2, halve)),
    ]
    assert len(set(map(digest, models))) == len(models)
    assert digest(stock(js.every(2, halve))) == digest(stock(js.every(2.0, halve, first=2)))


def test_a_change_in_what_an_event_reads_is_noticed():
    read = dict(share=0.5, limit=1.0)
    model = stock(js.when(lambda t, y, p: y.A - read["limit"], lambda t, y, p: dict(A=read["share"] * y.A)))
    assert mathematics(model) is mathematics(model)
    seen = {digest(model)}
    for name in read:
        read[name] += 1
        seen.add(digest(model))
    assert len(seen) == 3


def test_a_worker_gets_the_events_and_the_period():
    equations = mathematics(stock(js.every("T", halve), js.when(above, halve), period="T"))
    copy = pickle.loads(cloudpickle.dumps(equations))
    assert copy == equations and len(copy.events) == 2 and copy.definition.period == "T"


def shrinking(**more):
    return js.discrete(dict(N=1.0), dict(T=2.0), **more)(lambda t, y, p: dict(N=y.N / 2))


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: js.every(halve, 1), "name first, and then the function"),
        (lambda: js.every(0, halve), "must be positive"),
        (lambda: js.every(1, lambda y, p: y), r"must be a function of \(t, y, p\)"),
        (lambda: js.every(1, halve, first=np.inf), "one finite number"),
        (lambda: js.at([], halve), "no times"),
        (lambda: js.at([1, 1.0], halve), "lists the time 1 twice"),
        (lambda: js.when(above, halve, direction="upward"), "Did you mean 'up'"),
        (lambda: stock(halve), "must be a list of js.at"),
        (lambda: stock(js.at("date", halve)), "Did you mean 'dates'"),
        (lambda: stock(js.every("dates", halve)), "dates is an array"),
        (lambda: stock(js.every("T", halve)).replace(T=0), "cannot be 0"),
        (lambda: stock(period="A"), "Unknown parameter 'A'"),
        (lambda: stock(period=-1), "must be positive"),
        (lambda: stock(period=True), "not True"),
        (lambda: js.simulate(stock(period="T"), js.grid(T=[1, -1]), t=1), "cannot be -1"),
        (lambda: shrinking(period=2.5), "whole number of steps"),
        (lambda: shrinking(period="T").replace(T=2.5), "whole number of steps"),
        (lambda: shrinking(events=[js.every(2, halve)]), "A map takes no events.*jnp.where"),
    ],
)
def test_a_bad_declaration_is_refused(declare, message):
    with pytest.raises((ValueError, TypeError), match=message):
        declare()


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (js.at(1, lambda t, y, p: y.A / 2), r"event 1 \(at 1\) must return a dict"),
        (js.at(1, lambda t, y, p: {}), "names no state"),
        (js.at(1, lambda t, y, p: dict(a=1)), "Did you mean 'A'"),
        (js.at(1, lambda t, y, p: dict(limit=1)), "only states can be reset"),
        (js.at(1, lambda t, y, p: dict(A=y.J)), r"returns shape \(2,\) for A"),
        (js.at(1, lambda t, y, p: dict(A=max(y.A, 1))), "jnp.maximum"),
        (js.when(lambda t, y, p: p.limit < y.A, halve), "is true or false"),
        (js.when(lambda t, y, p: jnp.log(y.J), halve), "must be one number"),
    ],
)
def test_a_bad_function_is_refused_when_it_is_traced(event, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mathematics(stock(event))
