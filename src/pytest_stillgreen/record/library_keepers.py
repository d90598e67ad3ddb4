"""Functions of libraries that may keep what is read or called below them. They are known from stacks alone."""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from functools import _lru_cache_wrapper
from types import FrameType, FunctionType
from typing import Any

from ..inputs.roles import PACKAGE, role_of
from ..inputs.uses import How, Root
from ..observe.observer import Observer
from . import objects
from .holders import Holding, stored_into
from .kept import Call, KeptWork
from .library_sites import LibrarySite, cell_of
from .modules import Modules
from .nodes import Node, Scope, attribute_cell
from .objects import address
from .sites import Sites

_COPY_THEIR_FIRST_ARGUMENT: tuple[Any, ...] = (vars(copy)["_reconstruct"], dataclasses.replace)


class LibraryCall(Call):
    __slots__ = ("readers",)

    def __init__(self, _: LibrarySite, holding: Holding | None) -> None:
        super().__init__(holding)
        self.readers: set[Node] = set()


class LibraryKeepers:
    observer: Observer

    def __init__(self, modules: Modules, sites: Sites, kept: KeptWork) -> None:
        self._modules, self._sites, self._kept = modules, sites, kept
        # Functions are known by their cells here: on 3.11, watching one gives it another code object.
        self._watched: set[Node] = set()
        self._with_work: set[Node] = set()  # of an earlier item
        self._at_work: set[Node] = set()
        self._methods: dict[int, tuple[type, list[Node]]] = {}  # by the address of their class
        self._native_caches: dict[Node, tuple[_lru_cache_wrapper[Any], object]] = {}  # each with its last counts

    def watch_copies(self) -> None:
        """A copy has the work that was in the original, and makes no check on that."""
        for function in _COPY_THEIR_FIRST_ARGUMENT:
            self._with_work.add(cell_of(function.__code__))
            self.observer.calls.watch(function)

    def call_of(self, site: LibrarySite, frame: FrameType, *, any_object: bool) -> LibraryCall | None:
        if self._sites.is_memoised(site.code):
            site.behaviour.memoised = site.may_keep = site.is_skipped_on_a_hit = True
        if not (site.may_keep or (any_object and site.holder_name == "self")):
            return None
        lasts = any(each.root is not Root.PARAMETER for each in site.caches)
        lasts |= site.behaviour.memoised and not site.behaviour.per_instance
        holder = None if lasts else _holder_in(site, frame)
        if (
            not lasts
            and not type(holder).__weakrefoffset__
            and (holder is None or not site.caches or site.holder_name != "self")
        ):
            return None
        call = self._kept.call_of(site, None if lasts else self._kept.holders.of(holder), LibraryCall)
        if site.is_skipped_on_a_hit:
            if not call.cells:
                call.cells += [attribute_cell(site.code.co_name), *objects.class_cells(self._modules, type(holder))]
                if lasts:
                    self._count_hits(call, site, frame)
                elif site.behaviour.memoised:
                    call.read_as = attribute_cell(site.code.co_name)
                    self._watch_methods(call, holder)
        elif objects.is_a(holder, type) and (
            cells := objects.class_cells(self._modules, objects.classes_of(holder)[0])
        ):
            call.cells += [each for each in cells if each not in call.cells]  # The class may never come here again.
            self._watch(call, site, frame)
        elif lasts:
            self.add_reader(call, site, frame)
        else:
            self._watch(call, site, frame)
        return call

    def add_reader(self, call: LibraryCall, site: LibrarySite, frame: FrameType) -> None:
        """All later work that enters this function inherits the call's inputs."""
        if site.cell not in call.cells:
            call.cells.append(site.cell)
            self._watch(call, site, frame)

    def add_owners(self, call: LibraryCall, callers: Sequence[LibraryCall]) -> None:
        """For a cached property. An object that has its holder as an attribute may read it without entering it."""
        holder = call.holder()
        for caller in callers if holder is not None else ():
            owner = caller.holder()
            if any(each is holder for each in list(objects.state_of(owner).values())):
                self._watch_methods(caller, owner)

    def entered(self, site: LibrarySite, frame: FrameType, owners: Sequence[Scope]) -> bool:
        """Returns whether the next entry must be seen."""
        if not site.holder_name or not (site.cell in self._with_work or site.cell in self._at_work):
            return False
        if self._kept.have_all(owners):
            return False
        holders = [_holder_in(site, frame)]
        if site.own_cache:  # A cached property is on the instance, wherever this function's own cache is.
            holders.append(frame.f_locals.get(site.holder_name))
        for holder in holders:
            if holding := self._kept.holders.find(holder):
                self._kept.inherit(owners, holding)
        return True

    def take_hits(self) -> Iterator[Node]:
        """The cells of the native caches that were used since the last call."""
        for cell, (cache, counts) in self._native_caches.items():
            if (now := cache.cache_info()) != counts:
                self._native_caches[cell] = cache, now
                yield cell

    def settle(self, survivors: Sequence[Call]) -> None:
        self._with_work.update(*(each.readers for each in survivors if isinstance(each, LibraryCall)))
        self._at_work.clear()

    def _count_hits(self, call: LibraryCall, site: LibrarySite, frame: FrameType) -> None:
        """A hit in `functools.cache` runs no Python code, and may come from any caller."""
        name, *rest = site.code.co_qualname.split(".")
        cache: Any = objects.attribute(frame.f_globals.get(name), *rest)
        cache = cache.__func__ if type(cache) in (staticmethod, classmethod) else cache
        if type(cache) is _lru_cache_wrapper:
            call.cells.append(site.cell)
            self._native_caches.setdefault(site.cell, (cache, None))

    def _watch_methods(self, call: LibraryCall, holder: object) -> None:
        """Any of them may read a cached property, or what another one has made of it."""
        for kind in (each for each in objects.classes_of(holder) if objects.role_of_class(each) == PACKAGE):
            if address(kind) not in self._methods:
                methods = _methods_of(kind)
                self._methods[address(kind)] = kind, [cell_of(each.__code__) for each in methods]
                for method in methods:
                    self.observer.calls.watch(method)
            call.readers.update(self._methods[address(kind)][1])
        self._at_work |= call.readers

    def _watch(self, call: LibraryCall, site: LibrarySite, frame: FrameType) -> None:
        """At once, because other work of this item may be kept too, and may hit."""
        call.readers.add(site.cell)
        self._at_work.add(site.cell)
        if site.cell not in self._watched:
            self._watched.add(site.cell)
            self.observer.calls.watch_code(site.code, frame.f_globals)


def _methods_of(kind: type) -> list[FunctionType]:
    found = (each.fget if type(each) is property else each for each in objects.state_of(kind).values())
    return [each for each in found if type(each) is FunctionType and role_of(each.__code__.co_filename) == PACKAGE]


def _holder_in(site: LibrarySite, frame: FrameType) -> object:
    """A library function's cache, which several instances may share, or else the instance."""
    store, values = site.own_cache, frame.f_locals
    cache = store and stored_into(values.get(store.ref.path[0]), store.ref.path[1:], rebinds=store.how is How.SET)
    return values.get(site.holder_name) if cache is None else cache
