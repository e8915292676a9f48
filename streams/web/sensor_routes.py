"""The routes of sensors: their health and calibration, and what they can see next."""

import numpy as np
from aiohttp import web

from ...processors.analysis.alerts import diagnosis_of
from ...processors.analysis.geography import catalog_time_s, unix_seconds
from ...processors.analysis.residuals import sensor_residuals
from ...processors.astro.timescales import to_datetime
from ...processors.catalog.calibration_history import BiasSeries, CalibrationHistory
from ...processors.sensors.detectability import LOG_AREAS, chance_strong_enough, sensitivity_of
from ...processors.sensors.records import SensorRecord
from ...processors.tasking.requests import MOST_HOURS
from ...processors.tracker import Tracker
from ...schemas import InputError, Mount
from .requests import WORKER, NotFound, amount, answer, as_json, time_of, whole_number

_NEAREST_KM, _FARTHEST_KM = 500.0, 40_000.0
_MOST_PASSES = 1_000_000
_MOST_TRACK_HOURS = 1_000_000  # under a minute's work, for which other readers wait
routes = web.RouteTableDef()


@routes.get("/api/sensors")
async def sensors(request: web.Request) -> web.Response:
    def heard_from(tracker: Tracker) -> list[dict[str, object]]:
        return [_summary(tracker, name) for name, record in sorted(tracker.catalog.sensors.items()) if record.version]

    return await answer(request, heard_from)


@routes.get("/api/sites")
async def sites(request: web.Request) -> web.Response:
    listed = sorted(request.app[WORKER].ledger.tracker.sensors.items())
    return as_json(
        [
            {"sensor_id": name, "kind": one.kind, "longitude_deg": one.longitude_deg, "latitude_deg": one.latitude_deg}
            for name, one in listed
            if one.latitude_deg is not None
        ]
    )


@routes.get("/api/sensors/{id}")
async def sensor(request: web.Request) -> web.Response:
    name = request.match_info["id"]

    def whole(tracker: Tracker) -> dict[str, object]:
        catalog = tracker.catalog
        if name not in tracker.sensors:
            raise NotFound(f"sensor {name} is not in the sensors file")
        history = catalog.table(CalibrationHistory).items.get(name, BiasSeries({})).points
        columns = {quantity: np.array(points).T for quantity, points in history.items()}
        sensitivity = sensitivity_of(catalog.sensors.get(name, SensorRecord()), tracker.sensors[name].kind)
        nearest_km, farthest_km = tracker.sensors[name].limits.range_km or (_NEAREST_KM, _FARTHEST_KM)
        ranges_km = np.geomspace(max(nearest_km, min(_NEAREST_KM, farthest_km / 4)), farthest_km, 3).round()
        return _summary(tracker, name) | {
            "description": tracker.sensors[name],
            "history": [
                {
                    "quantity": key,
                    "unix_s": unix_seconds(time_s).tolist(),
                    "bias": bias.tolist(),
                    "sigma": sigma.tolist(),
                }
                for key, (time_s, bias, sigma) in columns.items()
            ],
            "sensitivity": {
                "area_m2": np.exp(LOG_AREAS).tolist(),
                "range_km": ranges_km.tolist(),
                "probability": chance_strong_enough(sensitivity, ranges_km).round(3).tolist(),
            },
            "residuals": sensor_residuals(catalog, tracker.sensors, name),
        }

    return await answer(request, whole)


@routes.get("/api/passes")
async def passes(request: web.Request) -> web.Response:
    query, hours = request.query, amount(request, "hours", 12)
    limit, plan = whole_number(request, "limit", 1000, _MOST_PASSES), bool(whole_number(request, "plan", 0, 1))
    start, track_ids = time_of("from", query["from"]) if "from" in query else None, query.getall("track_id", None)
    mount = Mount(**{name: amount(request, name) for name in Mount.__struct_fields__ if name in query})

    def page(tracker: Tracker) -> web.Response:
        if "sensor_id" not in query and len(tracker.sensors) != 1:
            raise InputError(f"give a sensor_id, one of: {', '.join(sorted(tracker.sensors))}.")
        most_hours = _MOST_TRACK_HOURS // max(len(track_ids or tracker.catalog.live_rows()), 1)
        if most_hours < hours <= MOST_HOURS:
            raise InputError(f"for so many tracks, ask for up to {most_hours} hours, or use `skyledger passes`.")
        sensor_id = query.get("sensor_id") or next(iter(tracker.sensors))
        begin = start or to_datetime(catalog_time_s(tracker.catalog))
        listed = tracker.passes(sensor_id, begin, hours, track_ids, mount, plan=plan)
        return as_json(listed[:limit], headers={"X-Total-Count": str(len(listed))})

    return await request.app[WORKER].replica.read(page)


def _summary(tracker: Tracker, name: str) -> dict[str, object]:
    record = tracker.catalog.sensors.get(name, SensorRecord())
    return {
        "sensor_id": name,
        "healthy": record.healthy and not record.problem,
        "problem": record.problem,
        "diagnosis": diagnosis_of(name, record),
        "last_frame": to_datetime(record.last_frame_s) if record.version else None,
        "share_of_passes_seen": round(sensitivity_of(record, "radar").clear_share, 3),
        "unexplained_per_frame": round(record.unexplained / max(record.frames, 1.0), 2),
        "calibration": [one for one in tracker.sensor_estimates() if one.sensor_id == name],
    }
