select day, count(*) as orders
from orders
group by day
order by day
