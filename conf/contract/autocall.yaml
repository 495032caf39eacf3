kind: autocall
days: 252
observations: null  # days after the sale; null: each quarter of its life
coupon: 2.0  # on each observation
coupon_level: 0.0
call_level: 100.0
strike: 100.0
barrier: 70.0
watched: daily  # or at_expiry
underlying: basket  # or worst
principal: 100.0
weights: null  # the market's own, else equal
