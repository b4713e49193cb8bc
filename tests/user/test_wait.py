"""When a waiting client gets an error."""

from srds.user.transfer.wait import Wait


def test_trouble_becomes_the_error_if_it_lasts():
    wait = Wait(0.0)
    wait.on_trouble("no relay", 1.0)
    wait.on_trouble("it is being changed", 15.0)
    assert wait.verdict(20.0, 20, hopeful=False) is None
    assert wait.verdict(22.0, 20, hopeful=False) == "it is being changed"
    wait.on_progress(22.0)
    assert wait.verdict(60.0, 20, hopeful=False) is None


def test_even_an_ask_that_the_server_holds_has_a_limit():
    assert Wait(0.0).verdict(800.0, 20, hopeful=True) is None
    assert "nothing has arrived" in Wait(0.0).verdict(901.0, 20, hopeful=True)
