"""Training algorithms. Each public class holds one's settings."""

from hedging.policies.settings import ActorSettings
from hedging.trainers.actor_critic.critic import CriticSettings
from hedging.trainers.actor_critic.trainer import ActorCritic
from hedging.trainers.backward.fitted import Fitted
from hedging.trainers.backward.induction import Induction
from hedging.trainers.base import Recipe
from hedging.trainers.reviews import Reviews
from hedging.trainers.static import Static

__all__ = [
    "ActorCritic",
    "ActorSettings",
    "CriticSettings",
    "Fitted",
    "Induction",
    "Recipe",
    "Reviews",
    "Static",
]
