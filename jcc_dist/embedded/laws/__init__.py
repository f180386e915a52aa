"""The feedback law of each kind of policy as C: exactly, or in fewer bytes."""

from jcc_dist.embedded.laws.law import Translator
from jcc_dist.embedded.laws.lookup import LookupTranslator
from jcc_dist.embedded.laws.network import NetworkTranslator
from jcc_dist.embedded.laws.refined import RefinedTranslator
from jcc_dist.policy.controller import Policy
from jcc_dist.policy.lookup import LookupPolicy
from jcc_dist.policy.refined import RefinedPolicy


def translator_for(policy: Policy) -> Translator:
    """The translator of this policy's kind."""
    if isinstance(policy, LookupPolicy):
        return LookupTranslator(policy)
    if isinstance(policy, RefinedPolicy):
        return RefinedTranslator(policy)
    return NetworkTranslator(policy.arrays)
