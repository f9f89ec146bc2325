from fedepo.report.wording import number, rough


def test_losses_keep_four_digits_at_any_scale():
    losses = (28_168_790.0, 0.2816879, 0.00002816879)
    assert [number(loss) for loss in losses] == ["2.817e+07", "0.2817", "2.817e-05"]
    assert rough(losses[2]) == "2.8e-05"
