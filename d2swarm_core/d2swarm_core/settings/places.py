"""Settings under `places`."""

from typing import Literal

from pydantic import Field, model_validator

from d2swarm_core.settings.section import Section


class PlacesSettings(Section):
    """Keyframe features, teammate matches and loop edges."""

    points: Literal["rootsift", "superpoint", "xfeat"] = "rootsift"
    """The local features. The learned ones need `points_model`. All drones must use the same."""

    points_model: str = ""
    """The ONNX file of superpoint or xfeat; see `d2swarm model`."""

    signature: Literal["vlad", "netvlad", "dinov2"] = "vlad"
    """The global descriptor. The learned ones need `signature_model`. All drones must use the same."""

    signature_model: str = ""
    """The ONNX file of netvlad or dinov2."""

    features: int = Field(default=300, ge=50, le=800)
    """Features in a keyframe, of 43 bytes each. A rig that looks four ways takes twice as many."""

    near_m: float = Field(default=3.0, ge=0)
    """In compact mode, some whole keyframes are sent unasked while a teammate is nearer than this."""

    max_kept: int = Field(default=4000, ge=10)
    """Places kept for loops, of about 17 kB each. Beyond this, the older half is thinned out."""

    @model_validator(mode="after")
    def _models_are_used(self) -> "PlacesSettings":
        if self.points_model and self.points == "rootsift":
            raise ValueError("points_model is named, but rootsift uses none. Set places.points to superpoint or xfeat")
        if self.signature_model and self.signature == "vlad":
            raise ValueError("signature_model is named, but vlad uses none. Set places.signature to netvlad or dinov2")
        return self
