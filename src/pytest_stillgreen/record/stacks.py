"""Reads a stack for the scopes that an observation belongs to."""

from types import FrameType

from .keepers import Call, Keepers
from .nodes import Scope
from .packages import Packages
from .sites import LibrarySite, Site, Sites


class Stacks:
    def __init__(self, sites: Sites, keepers: Keepers, packages: Packages, base: Scope) -> None:
        self._sites, self._keepers, self._packages = sites, keepers, packages
        self.current = base

    def owners(self, frame: FrameType | None, *, is_read: bool = False) -> list[Scope]:
        """The kept calls under way, innermost first. Last comes the statement being imported or the current scope."""
        owners: list[Scope] = []
        libraries: list[tuple[LibrarySite, FrameType]] = []
        known, running = self._sites.known.get, self._keepers.running
        is_nearest = is_read
        while frame is not None:
            code = frame.f_code
            site = known(id(code)) or self._sites.of(code)
            if isinstance(site, Site):
                if libraries:
                    owners += self._library_calls(libraries, is_nearest)
                    libraries = []
                is_nearest = False
                if site.runs_statements:
                    statements = site.module.source.outline.statements_at(frame.f_lineno or 0)
                    if statements:
                        return owners + [site.module.scope_of(each) for each in statements]
                elif running and (calls := running.get(hash(frame))) and calls[0] is site:
                    owners += calls[1]
            elif site.is_boundary:
                break
            elif site.is_module:
                return [*owners, self._packages.scope_of(site.package)]
            elif site.is_third_party or (is_read and site.may_keep):
                libraries.append((site, frame))
            frame = frame.f_back
        # Frames above all project code run the test, and do not keep its calls.
        if libraries and is_nearest:
            owners += self._library_calls(libraries, is_nearest)
        owners.append(self.current)
        return owners

    def statements(self, frame: FrameType | None) -> list[tuple[Site, int]]:
        """The imports under way, each with the line that it has reached."""
        found = []
        while frame is not None:
            site = self._sites.of(frame.f_code)
            if isinstance(site, Site) and site.runs_statements:
                found.append((site, frame.f_lineno or 0))
            frame = frame.f_back
        return found

    def _library_calls(self, frames: list[tuple[LibrarySite, FrameType]], is_nearest: bool) -> list[Call]:
        """A library that reads a file itself may keep it in any of its objects."""
        calls = []
        for place, (site, frame) in enumerate(frames):
            if site.may_keep:
                call = self._keepers.library_call(site, frame, any_object=is_nearest and site.is_third_party)
                if call is not None:
                    calls.append(call)
                    if site.is_skipped_on_a_hit:
                        for caller, above in frames[place + 1 : place + 3]:
                            call.add_reader(caller, above)
        return calls
