import pytest
from msgspec.structs import replace

from agent.images.removal import plan_pruning, plan_removal
from swarm.commands.images import AddImage, RemoveImage, TagImage
from swarm.errors import Conflict, NotFound
from swarm.records import Definition
from tests.unit.swarm.world import World, add_image, image, spec

APP = image()
PINNED = f"app@{APP.id}"


@pytest.fixture
def world():
    return World(nodes=1)


def remove(world, text, force=False):
    world.do(*plan_removal(world.state, text, force=force))
    return sorted(world.state.tags), APP.digest in world.state.images


def test_the_last_tag_takes_the_image_and_its_digests_along(world):
    world.do(TagImage(digest=APP.digest, names=("app:2", "other:1", PINNED)))
    assert remove(world, "app") == (["app:2", PINNED, "other:1"], True)
    assert remove(world, "app:2") == (["other:1"], True)
    assert remove(world, "other:1") == ([], False)


def test_an_id_with_several_tags_needs_force(world):
    twin = replace(image("twin"), id=APP.id)
    world.do(AddImage(image=twin, names=("twin:1",), origin="n1"))
    with pytest.raises(Conflict, match="has 2 tags"):
        remove(world, APP.id)
    remove(world, APP.id, force=True)
    assert not world.state.images and not world.state.tags


def use_by_ended_vm(world):
    world.run("job", "n1")
    world.report("job", "exited", exit_code=0)


def use_for_rollback(world):
    world.do(add_image("next"))
    world.service("web", image="next")
    previous = Definition(spec=spec(image_digest=APP.digest), replicas=1)
    world.state.put_service(replace(world.state.services["web"], previous=previous))


@pytest.mark.parametrize(
    ("use", "user"),
    [
        (use_by_ended_vm, "VM job"),
        (lambda world: world.service("web"), "service web"),
        (use_for_rollback, "service web, for a rollback"),
    ],
)
def test_an_image_in_use_loses_at_most_its_names(world, use, user):
    (too_late,) = plan_removal(world.state, "app", force=False)
    use(world)
    world.refuses(too_late, f"used by {user};")
    with pytest.raises(Conflict, match=f"used by {user};"):
        remove(world, "app")
    assert plan_pruning(world.state, tagged_too=True) == []
    names, is_there = remove(world, "app", force=True)
    assert "app:latest" not in names and is_there
    with pytest.raises(Conflict, match="used by"):
        remove(world, APP.id, force=True)


def test_a_removal_that_was_overtaken_changes_nothing_else(world):
    (removal,) = plan_removal(world.state, "app", force=False)
    world.do(TagImage(digest=APP.digest, names=("new:1",)))
    world.refuses(removal, "just been named new:1")
    world.do(add_image("app", image("newer")), RemoveImage(digest=APP.digest, names=("app:latest", "new:1")))
    assert list(world.state.tags) == ["app:latest"]
    world.refuses(TagImage(digest=APP.digest, names=("late:1",)), "just been removed", NotFound)


def test_pruning_takes_images_without_a_tag_or_all(world):
    world.do(TagImage(digest=APP.digest, names=(PINNED,)), add_image("app", image("newer")))
    assert plan_pruning(world.state, tagged_too=False) == [RemoveImage(digest=APP.digest, names=(PINNED,))]
    world.do(*plan_pruning(world.state, tagged_too=True))
    assert not world.state.images and not world.state.tags
