select customer
from revenue
order by revenue desc
limit 1
