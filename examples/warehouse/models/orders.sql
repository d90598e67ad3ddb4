select
    id,
    customer,
    day,
    quantity * price as amount
from read_csv('data/orders.csv')
