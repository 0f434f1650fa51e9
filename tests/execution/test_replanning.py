"""How real frames decide among the planner's plans and the gateway alone."""

from edge_master.execution.replanning import ClusterSnapshot, PlanHistory, ReplanReason
from edge_master.planning.plan import GATEWAY, BandLayout, CodedStep, Estimate, Plan, StripStep, TiledStep

CLUSTER = ClusterSnapshot(frozenset({0, 1}))


def strips(seconds):
    layout = BandLayout((GATEWAY, 0, 1), (1, 1, 1), frozenset())
    return Plan((StripStep(range(1), "", None, layout, Estimate(seconds)),), alone=1.0)


def tiles(seconds):
    return Plan((TiledStep(range(1), "", (), (0, 1, GATEWAY), "f32", Estimate(seconds)),), alone=1.0)


def coded(seconds):
    return Plan((CodedStep(range(1), "", None, None, 2, "f32", (0, 1), Estimate(seconds)),), alone=1.0)


def history_of(*plans, **more):
    history = PlanHistory(1.0, **more)
    history.start_plans(list(plans), CLUSTER, None, 0)
    return history


def reasons(history, times, cluster=CLUSTER):
    """The reasons given after each of these frames, ten seconds after planning."""
    given = []
    for seconds in times:
        history.recent.append(seconds)
        given.append(history.review(cluster, 0, 10))
    return set(given) - {None}


def test_a_plan_slower_than_the_gateway_is_dropped_after_four_frames_unless_it_was_asked_for():
    history, forced = history_of(strips(0.3)), history_of(strips(0.3), forced=True)
    reasons(history, [1.1] * 3)
    assert not history.disabled
    reasons(history, [1.1])
    reasons(forced, [1.1] * 20)
    assert history.disabled and not forced.disabled


def test_one_stall_or_a_short_hiccup_changes_nothing():
    history = history_of(strips(0.3), tiles(0.4))
    assert not reasons(history, [0.3] * 7 + [5] + [0.3] * 7)
    assert not history.disabled
    alone = history_of(strips(0.3))
    reasons(alone, [0.3] * 7 + [2] * 5)
    assert not alone.disabled


def test_a_plan_that_is_always_slow_leads_to_the_next_and_a_worse_one_leads_back_for_good():
    history = history_of(strips(0.2), tiles(0.3))
    assert reasons(history, [0.8] * 7) == {ReplanReason.BETTER_PLAN}
    history.switch_to(history.alternative())
    assert reasons(history, [0.95] * 7) == {ReplanReason.BETTER_PLAN} and history.alternative() == 0
    history.switch_to(0)
    assert not reasons(history, [0.8] * 7)


def test_frequent_stalls_lead_past_tiles_to_coding_for_as_long_as_they_last():
    history = history_of(strips(0.2), tiles(0.25), coded(0.45))
    unsteady = ClusterSnapshot(CLUSTER.usable, unsteady=frozenset({0}))
    assert reasons(history, [0.2, 0.9, 0.9, 0.2, 0.9, 0.9, 0.9], unsteady) == {ReplanReason.BETTER_PLAN}
    assert history.alternative() == 2
    history.switch_to(2)
    assert not reasons(history, [0.45] * 20, unsteady)
    assert reasons(history, [0.45]) == {ReplanReason.BETTER_PLAN} and history.alternative() == 0


def test_an_error_that_all_predictions_have_in_common_tries_no_other_plan():
    assert not reasons(history_of(strips(0.3), tiles(0.33)), [0.44] * 20)


def test_frames_beside_an_upload_do_not_count():
    history = history_of(strips(0.3))
    reasons(history, [2] * 20, ClusterSnapshot(CLUSTER.usable, uploading=True))
    assert not history.disabled


def test_strips_need_no_new_plan_for_an_agent_that_leaves_but_do_for_a_new_one():
    fewer, more = ClusterSnapshot(frozenset({0})), ClusterSnapshot(frozenset({0, 1, 2}))
    assert not reasons(history_of(strips(0.3)), [0.4], fewer)
    assert reasons(history_of(tiles(0.3)), [0.4], fewer) == {ReplanReason.CLUSTER_CHANGED}
    assert reasons(history_of(strips(0.3)), [0.3], more) == {ReplanReason.CLUSTER_CHANGED}
