"""The routes of one track."""

from datetime import UTC, datetime
from urllib.parse import quote

import numpy as np
from aiohttp import web

from ...processors.analysis.breakups import breakup_of, children_of, family_of, gabbard_points
from ...processors.analysis.forecast import orbit_forecast
from ...processors.analysis.residuals import track_residuals
from ...processors.astro.constants import DAY_S
from ...processors.catalog.history import looks_of
from ...processors.catalog.predictions import element_sets
from ...processors.imaging.records import CutOuts, ImageRecordTable
from ...processors.imaging.storage import peek
from ...processors.tracker import Tracker
from ...schemas import InputError
from ...schemas.formats import orbit_writers
from ..orbit_exports import number_of, oem_of, spare_numbers, tle_of
from .requests import WORKER, NotFound, answer, whole_number

_MOST_OEM_HOURS = 240
routes = web.RouteTableDef()


@routes.get("/api/tracks/{id}{part:(/history|/images|/family|/forecast|/residuals|/pieces)?}")
async def track(request: web.Request) -> web.Response:
    def look_up(tracker: Tracker) -> object:
        catalog, row = tracker.catalog, _row(request, tracker)
        match request.match_info["part"]:
            case "/history":
                return looks_of(catalog, row)
            case "/images":
                return (peek(catalog.table(ImageRecordTable), CutOuts, catalog.ids[row]) or CutOuts([])).latest
            case "/family":
                return family_of(catalog, row)
            case "/forecast":
                return orbit_forecast(catalog, tracker.motion, row, tracker.settings.orbits.max_gap_days * DAY_S)
            case "/residuals":
                return track_residuals(catalog, tracker.sensors, row)
            case "/pieces":
                children = children_of(catalog)[catalog.ids[row]]
                points = gabbard_points(catalog, tracker.motion, row, children)
                return {"breakup": breakup_of(catalog, row, children), "parent": points[0], "pieces": points[1:]}
        return tracker.states(np.array([row]))[0]

    return await answer(request, look_up)


@routes.get("/api/tracks/{id}/{format:tle|oem}")
async def download(request: web.Request) -> web.Response:
    form, hours = request.match_info["format"], whole_number(request, "hours", 24, _MOST_OEM_HOURS)

    def written(tracker: Tracker) -> str:
        rows = np.array([_row(request, tracker)])
        state = tracker.states(rows)[0]
        if form == "oem":
            return orbit_writers.as_kvn(oem_of(tracker, int(rows[0]), state, hours, "GCRF"), datetime.now(UTC))
        if (elements := element_sets(tracker.catalog, tracker.motion, rows)[0].elements) is None:
            raise InputError(f"SGP4 refuses the orbit of {state.track_id}. Take its OEM.")
        return tle_of(state, number_of(state, orbit_writers.LARGEST_TLE_NUMBER, spare_numbers(tracker)), elements)

    name = f"{quote(request.match_info['id'], safe='')}.{form}"
    text = await request.app[WORKER].replica.read(written)
    return web.Response(text=text, headers={"Content-Disposition": f'attachment; filename="{name}"'})


def _row(request: web.Request, tracker: Tracker) -> int:
    if (row := tracker.catalog.find(request.match_info["id"])) is None:
        raise NotFound(f"there is no track {request.match_info['id']}")
    return row
