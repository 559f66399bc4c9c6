"""Where the standard normals of a model's fields lie in ``u``.

A field is driven by its own normals and then by its uncertain parameters, of which the relation's
error is the last. Fields of one `relation_group` have one such error between them. It lies in the
first field's part of ``u``, and the other fields read it there.
"""

from collections.abc import Mapping

import numpy as np

from sfem.basics.arrays import Floats
from sfem.fields.normal_map import NormalMap
from sfem.fields.translation import TranslationField, consecutive


def error_owners(fields: Mapping[str, TranslationField]) -> dict[str, str]:
    """Map each field that shares an earlier field's transformation error to that field's name."""
    first_of_group: dict[str, str] = {}
    owners = {}
    for name, field in fields.items():
        data = field.data
        if data and data.relation_error and data.relation_group is not None:
            owner = first_of_group.setdefault(data.relation_group, name)
            if owner != name:
                owners[name] = owner
    return owners


class FieldLayout:
    """The fields' columns of ``u``.

    `sizes` gives the number of normals that drive each field, its parameters included.

    Attributes
    ----------
    dimension, slices
        The number of columns of ``u`` that the fields take, and each field's own columns.
    sources
        `slices`, with the parameters of a fitted field apart: ``NAME.trend``, ``.scatter`` and
        ``.relation``. A shared error has the names of all its fields, as in
        ``upper+lower.relation``.
    expanded_slices
        Each field's columns in the result of `expanded`.
    """

    def __init__(self, sizes: Mapping[str, int], fields: Mapping[str, TranslationField]) -> None:
        self._owners = error_owners({name: fields[name] for name in sizes})
        own_sizes = {name: size - (name in self._owners) for name, size in sizes.items()}
        self.dimension = sum(own_sizes.values())
        self.slices = consecutive(own_sizes)
        self.expanded_slices = consecutive(sizes)

        # Split each field's columns into its own normals and its parameters.
        self.sources: dict[str, slice] = {}
        for name, part in self.slices.items():
            data = fields[name].data
            parameters = dict(data.parameters) if data else {}
            if name in self._owners:
                del parameters["relation"]
            start = part.stop - sum(parameters.values())
            self.sources[name] = slice(part.start, start)
            for label, count in parameters.items():
                sharers = [
                    other
                    for other, owner in self._owners.items()
                    if owner == name and label == "relation"
                ]
                self.sources[f"{'+'.join([name, *sharers])}.{label}"] = slice(start, start + count)
                start += count

        # The columns of u that hold the shared errors, and the places at which copies of them are
        # inserted.
        self._originals = [self.slices[owner].stop - 1 for owner in self._owners.values()]
        self._insertions = [self.slices[name].stop for name in self._owners]

    def expanded(self, u: Floats) -> Floats:
        """Copy each shared transformation error in `u`, so that each field's normals adjoin."""
        if not self._owners:
            return u
        return np.insert(u, self._insertions, u[:, self._originals], axis=1)

    def collected(self, gradients: Floats) -> Floats:
        """Turn gradients by the `expanded` points into gradients by ``u``.

        The gradients by the copies of a shared transformation error are summed.
        """
        if not self._owners:
            return gradients
        copies = [self.expanded_slices[name].stop - 1 for name in self._owners]
        collected = np.delete(gradients, copies, axis=1)
        for original, copy in zip(self._originals, copies, strict=True):
            collected[:, original] += gradients[:, copy]
        return collected

    def on_u(self, normal_map: NormalMap) -> NormalMap:
        """Turn a map of all the fields' `expanded` normals into a map of ``u``.

        It is returned unchanged if no fields share a transformation error.
        """
        return _SharingMap(normal_map, self) if self._owners else normal_map


class _SharingMap(NormalMap):
    """A map of the expanded normals, applied to ``u``, in which a shared error occurs once."""

    def __init__(self, inner: NormalMap, layout: FieldLayout) -> None:
        self._inner = inner
        self._layout = layout
        self.dimension = layout.dimension
        self.method = inner.method
        self.offset = inner.offset
        self.variance = inner.variance

    def apply(self, u: Floats) -> Floats:
        """Copy the shared errors in `u` to each field, and apply the inner factor."""
        return self._inner.apply(self._layout.expanded(u))

    def transpose(self, derivatives: Floats) -> Floats:
        """Apply the inner transpose, and sum the gradients of each shared error's copies."""
        return self._layout.collected(self._inner.transpose(derivatives))

    def __call__(self, u: Floats) -> Floats:
        """Return the inner map's scores, with the shared errors copied to each field."""
        return self._inner(self._layout.expanded(u))

    def pullback(self, u: Floats, derivatives: Floats) -> Floats:
        """Return the inner map's gradients, summed over each shared error's copies."""
        return self._layout.collected(self._inner.pullback(self._layout.expanded(u), derivatives))
