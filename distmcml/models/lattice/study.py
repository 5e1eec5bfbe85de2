"""A field's formula and geography, and with them the reading of new sites to predict at."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmcml.arrays import Array, Floats
from distmcml.errors import InputError
from distmcml.files import labels, values
from distmcml.files.account import some
from distmcml.files.geography import Geography
from distmcml.files.keys import is_like_an_id
from distmcml.files.labelled_arrays import is_xarray
from distmcml.files.paths import is_path
from distmcml.files.raster import is_tiff
from distmcml.files.table import Table
from distmcml.formulas.memory import Variables, read_like
from distmcml.models.design import Formula, numbered_rows
from distmcml.models.lattice import layers, sites
from distmcml.models.lattice.region import NeighbourhoodSpec, Region


class NewSites(NamedTuple):
    """Sites with their design matrix and offset, in the user's units and coded as the fit's."""

    region: Region
    geography: Geography
    matrix: Floats
    offset: Floats
    variables: Variables
    notes: tuple[str, ...] = ()
    reading: str = ""


class Study(NamedTuple):
    """What a field keeps of its input, beyond what its likelihood needs."""

    formula: Formula
    neighbourhood: NeighbourhoodSpec
    geography: Geography
    is_grid: bool

    @classmethod
    def of(
        cls, formula: Formula, given: NeighbourhoodSpec, region: Region, table: Table
    ) -> "Study":
        # The region has the user's own graph.
        given = replace(given, edges=(), weights=None) if given.is_own else given
        return cls(formula, given, region.geography(table), table.is_grid)

    def with_variables(self, region: Region, changed: Variables) -> NewSites:
        """The fit's own sites, where some variables have other values."""
        variables = self.formula.memory.variables | changed
        coded = self.formula.recoded(variables, numbered_rows(region.size))
        return NewSites(region, self.geography, *coded, variables)

    def read_new(self, region: Region, data: Any, covariates: Any) -> NewSites:
        """`region` is the fit's. Without `data`, the `covariates` replace some of the fit's."""
        if data is None:
            return self._with_rasters(region, covariates)
        is_own = self.neighbourhood.is_own
        table, inside = self._new_table(data, covariates, is_own or region.cells is None)
        if is_own:
            rows, geography = self._same_sites(region, table), self.geography
        else:
            if not table.is_grid and not table.polygons:
                if region.cells is None:
                    return self._on_same_polygons(region, table)
                table.axes = sites.find_axes(table, "")
            fitted, spec = region, self.neighbourhood
            spec = (
                spec
                if spec.site_id is None or table.find(spec.site_id)
                else replace(spec, site_id=None)
            )
            if (fitted.cells is None) != (table.polygons is not None):
                raise InputError(
                    f"{table.source}: a fit to {'polygons' if fitted.cells is None else 'a grid'} "
                    "can predict only on the same kind of map."
                )
            region = Region(table, inside, spec, self.formula.columns, is_new=True)
            if region.dependences != fitted.dependences:
                raise InputError(f"{table.source} lacks a direction that the fit has, or adds one.")
            rows, geography = region.rows, region.geography(table)
            if fitted.dependences:
                self._note_cell_size(geography, table)
        return self._coded(region, geography, table, rows)

    def _note_cell_size(self, new: Geography, table: Table) -> None:
        if new.georeference and self.geography.georeference:
            own, fitted = (
                np.hypot(*np.reshape(each.transform, (2, 3))[:, :2])
                for each in (new.georeference, self.geography.georeference)
            )
            if not np.allclose(own, fitted, rtol=0.02, atol=0):
                table.note(
                    "{}: its cells are {:g} by {:g}, and the fit's were {:g} by {:g}. The "
                    "dependence holds for the fit's size only.".format(table.source, *own, *fitted)
                )

    def _on_same_polygons(self, region: Region, table: Table) -> NewSites:
        return self._coded(region, self.geography, table, self._same_sites(region, table))

    def _coded(self, region: Region, geography: Geography, table: Table, rows: Array) -> NewSites:
        variables, left_out = self.formula.read_new(table, rows), len(table) - len(rows)
        reading = table.account(
            f"{len(rows):,} sites", *[f"{left_out:,} left out"] * (left_out > 0)
        )
        where = numbered_rows(len(rows), lambda row: table.locate_row(int(rows[row])))
        coded = self.formula.recoded(variables, where)
        return NewSites(region, geography, *coded, variables, tuple(table.notes), reading)

    def _new_table(self, data: Any, covariates: Any, is_own: bool) -> tuple[Table, Array]:
        """Also gives the rows that are sites: on a raster, those that have every covariate."""
        known = self.formula.memory.variables
        is_raster = is_xarray(data) or (is_path(data) and is_tiff(str(data)))
        found = layers.read_layers(data) if is_raster else {}
        own = {name: layer for name, layer in found.items() if values.find_name(name, known)}
        table = next(iter((own or found).values())) if found else sites.read_sites(data, is_own)
        table = replace(table, columns=dict(table.columns))
        own |= {} if covariates is None else layers.read_layers(covariates)
        if own:
            layers.attach(table, own, known)
        if table.is_grid:
            inside = layers.has_value(table, "y")
            return table, inside if table.is_covered is None else inside & table.is_covered
        inside = np.ones(len(table), bool)
        response = table.find(self.formula.response)
        if response:  # a row that was outside the fit's region may still lack its covariates
            given = [layers.has_value(table, name) for name in map(table.find, known) if name]
            inside = layers.has_value(table, response) | np.all([inside, *given], axis=0)
        return table, inside

    def _same_sites(self, region: Region, table: Table) -> Array:
        """The row of each of the fit's sites: by their names, or else in order."""
        ((own, names),) = region.site_columns().items()
        wanted = self.neighbourhood.site_id or own
        likely = [
            table.find(wanted),
            *filter(is_like_an_id, table.columns),
            next(iter(table.columns)),
        ]
        for heading in likely:
            if heading is None or values.find_name(heading, self.formula.memory.variables):
                continue
            if ((rows := labels.match(list(names), table.cells(heading))) >= 0).all():
                table.raw(heading)
                table.add_fact(f"the sites are named by {heading!r}")
                return rows
        if len(table) != region.size or table.find(wanted):
            raise InputError(
                f"{table.source} must have a row for each of the fit's {region.size:,} sites, with "
                f"a column of their names, such as {some(names[:3])}."
            )
        table.add_fact("the sites are in the order of the fit's data")
        return np.arange(len(table))

    def _with_rasters(self, region: Region, covariates: Any) -> NewSites:
        known, changed, notes = self.formula.memory.variables, {}, []
        if not self.is_grid:
            raise InputError("The fit's data were a table, so give new covariates as new data.")
        for name, layer in layers.read_layers(covariates).items():
            if (own := values.find_name(name, known)) is None:
                notes.append(f"The formula does not use the covariate {name!r}.")
                continue
            place = self.geography.shape, self.geography.georeference
            layers.require_same_grid(layer, *place, "the fit's data")
            layer.layers["y"], layer.source = layer.locate_row, "the fit's response, and fit again"
            changed[own] = read_like(known[own], layer, "y", region.rows)
        if not changed:
            raise InputError(
                "The formula uses none of these covariates."
                + (f" It has {some(known)}." if known else "")
            )
        reading = f"Read new values of {some(changed)}. All else is as in the fit's data."
        return self.with_variables(region, changed)._replace(notes=tuple(notes), reading=reading)
