"""Many real sites at little cost: each in a thread of this process, over gRPC to a real coordinator process."""

import json
from concurrent.futures import Future
from threading import Thread

import gramfed


def in_thread(function, *arguments, **options):
    """A daemon thread, so that a site that waits for ever cannot hold up the suite."""
    future = Future()

    def run():
        try:
            future.set_result(function(*arguments, **options))
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    return future


def contribute(lab, site, data, **options):
    return gramfed.contribute(data, lab.invitation(site), **{"home": lab.folder / f"{site}.home"} | options)


def all_contribute(lab, tables, **options):
    futures = [in_thread(contribute, lab, site, data, **options) for site, data in tables.items()]
    return [future.result(150) for future in futures]


def toml(models=(), levels=None, **keys):
    def lines(table):
        return [f"{json.dumps(key)} = {json.dumps(value)}" for key, value in table.items()]

    parts = [*lines(keys), "[levels]", *lines(levels or {})]
    return "\n".join(parts + [line for model in models for line in ("[[model]]", *lines(model))]) + "\n"


def study(lab, tables, policy="", **plan):
    (lab.folder / "policy.toml").write_text(policy)
    coordinator = lab.coordinator(toml(sites=list(tables), **plan))
    results = all_contribute(lab, tables, policy=lab.folder / "policy.toml")
    coordinator.ends()
    assert all(result.moments == gramfed.load(lab.folder / "study").moments for result in results)
    return results[0]
