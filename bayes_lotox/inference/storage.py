"""result.nc: a whole fit as NetCDF, with a format version. docs/files.md describes it."""

import hashlib
import io
import json
import os
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayes_lotox.data.panel import Panel
from bayes_lotox.errors import LotoxError
from bayes_lotox.files import atomic_file
from bayes_lotox.inference.fit import Fit
from bayes_lotox.inference.labels import variables
from bayes_lotox.model.design import Design
from bayes_lotox.model.given import natural
from bayes_lotox.model.specification import Specification
from bayes_lotox.version import __version__

FORMAT, FORMAT_VERSION = "bayes-lotox result", 1
_PANEL_ARRAYS = ("codes", "offsets", "source_rows")


def arviz_groups(fit: Fit) -> dict[str, xr.Dataset]:
    """The draws in the user's units, and the sampler's statistics."""
    values = natural(fit._design, fit._chains)
    coords = {"chain": np.arange(values.shape[0]), "draw": np.arange(values.shape[1])}
    posterior = {
        name: xr.DataArray(values[..., positions], coords | axes, ("chain", "draw", *axes))
        for name, (positions, axes) in variables(fit._design).items()
    }
    groups = {"posterior": xr.Dataset(posterior)}
    if fit._sample_stats:
        statistics = {name: (("chain", "draw"), value) for name, value in fit._sample_stats.items()}
        groups["sample_stats"] = xr.Dataset(statistics, coords)
    return groups


def _as_parquet(frame: pd.DataFrame) -> np.ndarray:
    frame = frame.copy(deep=False)
    for name in frame.columns[frame.dtypes == object]:  # noqa: E721
        if pd.api.types.infer_dtype(frame[name]).startswith("mixed"):  # Parquet holds one type in a column
            frame[name] = frame[name].astype("str")
    return np.frombuffer(frame.to_parquet(index=False), np.uint8)


def _checksum(description: str, arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(arrays):
        digest.update(np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<")).data)
    return digest.hexdigest()


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the whole result, with the data it was fitted to, as NetCDF. `load` reads it back."""
    design, panel = fit._design, fit.panel
    plain = [field.name for field in fields(Panel) if field.name not in ("frame", *_PANEL_ARRAYS)]
    description = json.dumps(
        {
            "model": design.model.to_dict(),
            "method": fit.method,
            "state_names": fit._names,
            "run": fit.run,
            "warnings": fit.warnings,
            "panel": {name: getattr(panel, name) for name in plain},
            "codings": [
                [coding.terms, coding.centre.tolist(), coding.scale.tolist()] for coding in design.codings
            ],
        },
        default=lambda value: value.item(),
    )
    arrays = {"theta": fit._chains, "table": _as_parquet(panel.frame)}
    arrays |= {name: getattr(panel, name) for name in _PANEL_ARRAYS}
    if fit._estimate is not None:
        arrays["estimate"] = fit._estimate
    stored = xr.Dataset(
        {name: ([f"{name}_{i}" for i in range(array.ndim)], array) for name, array in arrays.items()}
    )
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__}
    root = xr.Dataset(attrs=header | {"description": description, "checksum": _checksum(description, arrays)})
    with atomic_file(path) as temporary:
        xr.DataTree.from_dict({"/": root, "stored": stored, **arviz_groups(fit)}).to_netcdf(
            temporary, engine="h5netcdf"
        )


def read[F: Fit](path: str | os.PathLike[str], fit_class: type[F], model_class: type[Specification]) -> F:
    if not os.path.isfile(path):
        raise LotoxError(f"There is no file {path}. Give the result.nc of an earlier fit, or its folder.")
    try:
        with xr.open_datatree(path, engine="h5netcdf", mask_and_scale=False) as tree:
            if tree.attrs.get("format") != FORMAT:
                raise LotoxError(f"{path} is not a bayes-lotox result. Give the result.nc of an earlier fit.")
            if tree.attrs["format_version"] > FORMAT_VERSION:
                raise LotoxError(
                    f"{path} has format version {tree.attrs['format_version']}, newer than this bayes-lotox "
                    "reads "
                    f"({FORMAT_VERSION}). Upgrade bayes-lotox."
                )
            arrays = {str(name): array.to_numpy() for name, array in tree["stored"].data_vars.items()}
            if _checksum(tree.attrs["description"], arrays) != tree.attrs["checksum"]:
                raise ValueError("its checksum does not match")
            found = tree["sample_stats"].data_vars if "sample_stats" in tree else {}
            statistics = {str(name): array.to_numpy() for name, array in found.items()}
            about = json.loads(tree.attrs["description"])
    except LotoxError:
        raise
    except Exception as error:  # HDF5 signals damage with many kinds of exception
        raise LotoxError(
            f"{path} is damaged, or is no result file ({error}). Restore it, or fit again."
        ) from error
    design = Design.build(model_class.from_dict(about["model"]), _panel(about["panel"], arrays))
    for coding, (terms, centre, scale) in zip(design.codings, about["codings"], strict=True):
        # The coding is learnt again from the stored data, which keeps code and pickles out of the file.
        same = len(coding.terms) == len(terms) and np.allclose(coding.scale / scale, 1)
        if not same or not np.allclose((coding.centre - centre) / scale, 0, atol=1e-6):
            raise LotoxError(
                f"This formulaic codes {coding.formula!r} unlike the one that wrote {path}. Fit again."
            )
    names, warnings = tuple(about["state_names"]), tuple(about["warnings"])
    return fit_class(
        design,
        arrays["theta"],
        about["method"],
        arrays.get("estimate"),
        statistics,
        names,
        about["run"],
        warnings,
    )


def _panel(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> Panel:
    about = about | {"notes": tuple(about["notes"])}
    about["categories"] = {item: tuple(labels) for item, labels in about["categories"].items()}
    frame = pd.read_parquet(io.BytesIO(arrays["table"].tobytes()))
    about |= {name: arrays[name] for name in _PANEL_ARRAYS}
    return Panel(frame, **about)
