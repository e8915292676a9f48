"""The settings file. Every key is optional."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from .fields import NonNegative, Positive, Probability

Count = Annotated[int, Meta(ge=1, le=1_000_000_000)]
ErrorRate = Annotated[float, Meta(gt=0, lt=0.5)]
Prefix = Annotated[str, Meta(pattern=r"^[A-Za-z0-9._-]+$", max_length=200)]


class Section(Struct, forbid_unknown_fields=True, frozen=True):
    pass


class OrbitSettings(Section, frozen=True):
    gravity_degree: Annotated[int, Meta(ge=0, le=20)] = 20
    sun_and_moon: bool = True
    space_weather: str | None = None
    process_noise_scale: NonNegative = 1.0
    max_gap_days: Positive = 120.0
    max_lead_days: Positive = 400.0
    max_entry_lead_days: Positive = 30.0
    max_components: Annotated[int, Meta(ge=1, le=64)] = 8


class AssociationSettings(Section, frozen=True):
    method: Literal["auto", "assignment", "jpda", "bp"] = "auto"
    gate_probability: Probability = 0.99999
    attributes: bool = True
    bp_tolerance: Positive = 1e-4
    bp_max_iterations: Count = 1000


class ValidationSettings(Section, frozen=True):
    prior_probability: Probability = 0.5
    false_confirmation_probability: ErrorRate = 0.01
    true_deletion_probability: ErrorRate = 0.01
    detections_to_validate: Count = 2
    misses_to_delete: Count = 3
    pass_s: Positive = 900.0
    ambiguity: Literal["per-track", "printed", "none"] = "per-track"


class InitiationSettings(Section, frozen=True):
    enabled: bool = True
    semi_major_axis_km: tuple[Positive, Positive] = (6500.0, 70_000.0)
    max_eccentricity: Annotated[float, Meta(gt=0, lt=1)] = 0.85
    min_perigee_height_km: NonNegative = 100.0
    max_components: Annotated[int, Meta(ge=16, le=1000)] = 120
    max_arcs: Count = 5000
    memory_days: Positive = 4.0

    def __post_init__(self) -> None:
        if self.semi_major_axis_km[0] >= self.semi_major_axis_km[1]:
            raise ValueError("semi_major_axis_km must be [lowest, highest]")


class IdentitySettings(Section, frozen=True):
    metric: Literal["bhattacharyya", "cbta"] = "bhattacharyya"


class SpawningSettings(Section, frozen=True):
    unannounced: bool = True
    filter: Literal["glmb", "cphd"] = "glmb"
    sampler: Literal["gibbs", "murty"] = "gibbs"
    max_hypotheses: Annotated[int, Meta(ge=1, le=100_000)] = 100
    max_pieces: Annotated[int, Meta(ge=1, le=2000)] = 500
    max_watches: Annotated[int, Meta(ge=1, le=1000)] = 16
    watch_hours: Positive = 24.0


class ImageSettings(Section, frozen=True):
    folder: str | None = None
    max_message_mib: Annotated[int, Meta(ge=0, le=63)] = 48
    max_megapixels: Positive = 64.0
    max_unpacked_mib: Count = 256
    streak_snr: Annotated[float, Meta(ge=5, le=1e6)] = 8.0
    point_snr: Annotated[float, Meta(ge=5, le=1e6)] = 8.0
    false_alarm_probability: ErrorRate = 0.001
    partition: Literal["hyperplane", "ball"] = "hyperplane"
    metric: Literal["shape", "arc"] = "shape"
    max_dissimilarity_px: Positive = 0.5
    max_templates: Annotated[int, Meta(ge=1, le=10_000)] = 200
    max_particles: Annotated[int, Meta(ge=500, le=200_000)] = 20_000
    max_searches: Annotated[int, Meta(ge=0, le=10_000)] = 16
    max_clouds: Count = 128
    memory_s: Positive = 1800.0
    star_catalog: str | None = None


class KafkaSettings(Section, frozen=True):
    prefix: Prefix = "skyledger"
    input_partitions: Annotated[int, Meta(ge=1, le=10_000)] = 4
    output_partitions: Annotated[int, Meta(ge=1, le=10_000)] = 1
    replication_factor: Annotated[int, Meta(ge=1, le=100)] | None = None  # the broker's default
    max_message_bytes: Annotated[int, Meta(ge=2**14, le=2**26)] = 2**26
    tls: bool = False
    ca_file: str | None = None
    certificate_file: str | None = None  # with its key
    username: str | None = None
    sasl_mechanism: Literal["PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512"] = "PLAIN"


class StoreSettings(Section, frozen=True):
    prefix: Prefix = "skyledger"
    remembered_inputs: Count = 1_000_000
    max_unpublished: Count = 500_000
    batch_size: Annotated[int, Meta(ge=1, le=10_000)] = 64
    wait_for_replicas: Annotated[int, Meta(ge=0, le=100)] = 0


class Settings(Section, frozen=True):
    orbits: OrbitSettings = OrbitSettings()
    association: AssociationSettings = AssociationSettings()
    validation: ValidationSettings = ValidationSettings()
    initiation: InitiationSettings = InitiationSettings()
    identity: IdentitySettings = IdentitySettings()
    spawning: SpawningSettings = SpawningSettings()
    images: ImageSettings = ImageSettings()
    kafka: KafkaSettings = KafkaSettings()
    store: StoreSettings = StoreSettings()
