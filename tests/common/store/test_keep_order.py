from srds.common.store.keep_order import KeepOrder


def order_of(requests, popular=""):
    order = KeepOrder()
    order.disk_bytes = 100
    for key in requests:
        order.on_requested(key, 1.0, 1)
        order.keep(key, popular=key in popular)
    going = []
    while key := order.first_to_go():
        going.append(key)
        order.discard(key)
    return "".join(going)


def test_the_least_requested_goes_first_and_of_equals_the_oldest():
    assert order_of("aabcb" + "d") == "cdab"


def test_a_file_that_is_popular_elsewhere_yields_only_to_a_clear_favourite():
    assert order_of("p" + "aaa", popular="p") == "ap"
    assert order_of("p" + "aaaa", popular="p") == "pa"


def test_old_requests_fade_for_as_long_as_a_site_runs():
    assert order_of("a" * 100 + "x" * 40_000 + "bb") == "abx"
